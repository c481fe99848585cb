/* Threads of the host that share one member's columns.
 *
 * They exchange their columns for each factoring, and their errors for each adaptive step. All of
 * them then make the same decisions. Exchanges use two buffers in turn, so that a thread which is
 * ahead never overwrites what another still reads. */

#ifdef _WIN32
__declspec(dllimport) int __stdcall SwitchToThread(void); /* windows.h would take many names. */
#define sched_yield SwitchToThread
#else
#include <sched.h>
#endif

#define CACHE_LINE 64
#define SPINS_BEFORE_YIELDING 2000 /* Some microseconds. A longer wait means that cores are short. */

typedef struct {
  _Alignas(CACHE_LINE) count meetings;
  scalar ratio[2];
} Mailbox;

/* Python provides it, filled with zeros. */
typedef struct {
  Mailbox mailboxes[TEAM];
  scalar frames[2][FRAME];
} Shared;

typedef struct {
  Shared *shared;
  count rank, meetings;
  const volatile count *stop;
} Team;

INLINE int is_leader(const Team *team) { return team->rank == 0; }

/* The last thread may repeat columns of the one before it, so that all have as many. */
INLINE count first_own_column(const Team *team) {
  return team->rank == TEAM - 1 ? NK - OWN_COLUMNS : team->rank * OWN_COLUMNS;
}

CALLED void wait_for_team(Team *team) {
  Mailbox *mailboxes = team->shared->mailboxes;
  __atomic_store_n(&mailboxes[team->rank].meetings, ++team->meetings, __ATOMIC_RELEASE);
  LOOP(other, TEAM) {
    const count *arrived = &mailboxes[other].meetings;
    for (count spins = 0; __atomic_load_n(arrived, __ATOMIC_ACQUIRE) < team->meetings; spins++) {
      if (*team->stop) return;
      if (spins > SPINS_BEFORE_YIELDING) sched_yield();
    }
  }
}

INLINE real worst_in_team(Team *team, real ratio) {
  const int turn = team->meetings % 2;
  team->shared->mailboxes[team->rank].ratio[turn] = ratio;
  wait_for_team(team);
  LOOP(other, TEAM) ratio = r_maximum(ratio, team->shared->mailboxes[other].ratio[turn]);
  return ratio;
}

INLINE void collect_frame(Team *team, const real *RESTRICT own, real *RESTRICT frame) {
  scalar *shared = team->shared->frames[team->meetings % 2];
  const count first = first_own_column(team) * NV;
  for (count i = team->rank * OWN_FRAME; i < first + OWN_FRAME; i++) shared[i] = own[i - first];
  wait_for_team(team);
  EACH(i, FRAME) frame[i] = shared[i];
}
