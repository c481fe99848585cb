/* The team of a thread that has its members to itself. */

typedef struct {
  int unused;
} Team;

INLINE int is_leader(const Team *team) { return 1; }
INLINE count first_own_column(const Team *team) { return 0; }
INLINE void wait_for_team(Team *team) {}
INLINE real worst_in_team(Team *team, real ratio) { return ratio; }

INLINE void collect_frame(Team *team, const real *RESTRICT own, real *RESTRICT frame) {
  EACH(i, FRAME) frame[i] = own[i];
}
