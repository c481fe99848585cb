/* A record of what a run did, for its reverse pass. Without GRADIENT, nothing is recorded. */

#if GRADIENT
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#include <malloc.h>
#define aligned_alloc(alignment, bytes) _aligned_malloc(bytes, alignment)
#define aligned_free _aligned_free
#else
#define aligned_free free
#endif

/* One step. Its points are those at which the stages evaluated the field. */
typedef struct {
  StepTimes t;
  real h, is_taken;
  real points[STAGES * SIZE];
  real own[NU + 1];
  count input_step[LANES];
} StepEntry;

/* One orthonormalisation, which a lane kept, or stepped back from, or had no part in. */
typedef struct {
  real is_kept, is_retried;
  real q[FRAME], r[NK * NK], lost[NK];
  real before[TURNS ? FRAME : NK * NC + 1]; /* The frame if it was polished, or the coefficients. */
} FactoringEntry;

typedef struct {
  int is_step;
  union {
    StepEntry step;
    FactoringEntry factoring;
  };
} Entry;

/* An array that grows. It is empty after memory has run out. */
typedef struct {
  char *items;
  count length, capacity;
  int has_failed;
} List;
typedef List Tape;

#define LIST_ALIGNMENT 64

CALLED void *append(List *list, count item_bytes) {
  if (list->length == list->capacity) {
    const count capacity = 2 * list->capacity + 1;
    const count lines = (capacity * item_bytes + LIST_ALIGNMENT - 1) / LIST_ALIGNMENT;
    char *items = aligned_alloc(LIST_ALIGNMENT, lines * LIST_ALIGNMENT);
    if (!items) {
      list->has_failed = 1;
      return 0;
    }
    if (list->length) memcpy(items, list->items, list->length * item_bytes);
    aligned_free(list->items);
    list->items = items;
    list->capacity = capacity;
  }
  return list->items + list->length++ * item_bytes;
}

INLINE void record_step(Tape *tape, const Member *m, count steps_ahead, StepTimes t, real h,
                        real is_taken, const real *y, const real *z, const real *own) {
  Entry *entry = tape && any(is_taken) ? append(tape, sizeof(Entry)) : 0;
  if (!entry) return;
  StepEntry *step = &entry->step;
  entry->is_step = 1;
  step->t = t;
  step->h = h;
  step->is_taken = is_taken;
  ALL(i) step->points[i] = y[i];
  for (int j = 1; j < STAGES; j++) ALL(i) step->points[j * SIZE + i] = POINT(j)[i];
  LOOP(i, NU) step->own[i] = own[i];
  if (NU) MEMBERS(l) step->input_step[l] = m[l].now.steps + steps_ahead;
}

INLINE void record_factoring(Tape *tape, real is_kept, real is_retried, const real *q,
                             const real *r, const real *lost, const real *before) {
  Entry *entry = tape ? append(tape, sizeof(Entry)) : 0;
  if (!entry) return;
  FactoringEntry *factoring = &entry->factoring;
  entry->is_step = 0;
  factoring->is_kept = is_kept;
  factoring->is_retried = is_retried;
  EACH(i, FRAME) factoring->q[i] = q[i];
  LOOP(i, NK * NK) factoring->r[i] = r[i];
  LOOP(i, NK) factoring->lost[i] = lost[i];
  LOOP(i, TURNS ? FRAME : NK * NC) factoring->before[i] = before[i];
}
#else
typedef void Tape;
#define record_step(...) (void)0
#define record_factoring(...) (void)0
#endif
