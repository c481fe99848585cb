/* What a kernel holds for each member. The sizes and the other constants come from source.py:
 *
 *   NX  variables of the state     NK  columns of the frame       NP  parameters of a member
 *   NV  length of a column         NC  columns of coefficients    NU  inputs of a member in a step
 *   NE  event functions            NR  those of resets            NS  those of switches
 *
 * A TEAM of threads may share one member. Each integrates the state, with some of the columns. */

#define OWN_COLUMNS ((NK + TEAM - 1) / TEAM)
#define FRAME (NK * NV)
#define OWN_FRAME (OWN_COLUMNS * NV)

/* The packed state y is x, then the thread's columns, then running integrals. */
#define SUMS (TRACE + TURNS * NK * NK)
#define SIZE (NX + OWN_FRAME + SUMS)
#define ALL(i) EACH(i, SIZE)

/* A slope is the derivative of y, followed by the number that marks the field's branch. */
#define SLOPE_SIZE (SMALL ? SIZE + 1 : PADDED(SIZE + 1))
#define SLOPE(j) (k + (j) * SLOPE_SIZE)
#define BRANCH SIZE

/* The points at which the stages call the field share one array, unless a reverse pass needs them. */
#define POINT(j) (z + GRADIENT * (j) * SLOPE_SIZE)
#define POINTS (GRADIENT ? STAGES * SLOPE_SIZE : SIZE)

/* As in `Growth`: ln Rᵢᵢ, the counts of lost columns, the logarithms of scales, and the sums. */
#define GROWTH (2 * NK + NC + SUMS)

/* As in `Tangent.control`. */
enum { NEXT_STEP, LONGEST_STEP, PERIOD, PEAK, CONTROL };

INLINE State after_members(State state, count members) {
  state.x += members * NX;
  state.frame += members * FRAME;
  state.coefficients += members * NK * NC;
  state.status += members;
  state.control += members * CONTROL;
  return state;
}

/* How far a member has come within the interval. */
typedef struct {
  count steps;   /* Or attempts at them, if they are adaptive. */
  double time;   /* Only for adaptive steps. It is never negative. */
  count samples, crossings; /* Written, and met, so far. */
  count crowded;            /* Events in a row that never got clear of their surfaces. */
} Position;

typedef struct {
  count index; /* In the batch. */
  int active;  /* Whether it has work left. A spare lane has none. */
  int status;
  Position now, factored; /* The second is where its frame was last orthonormalised. */
  count period;           /* Steps between factorings: a power of two, so lanes tend to agree. */
  int has_modes;          /* Whether those in its `own` numbers belong to its state. */

  /* The rest is for adaptive steps. */
  int slope_is_stale;
  double next_step, longest_step;
  double peak; /* Of ‖x‖∞. */
  count collapsed_steps;
  double size_before_collapse;
  double last_kink_time, branch_before_kink;
  int released, unresolved; /* So many of the last columns: see fast_columns.h. */
} Member;

INLINE int is_running(const Member *member) { return member->active && member->status == OK; }

typedef struct {
  const scalar *pool;
  const int *tables;
  real *own; /* The present input, then the member's parameters, then its modes. */
  const Job *job;
} Constants;

INLINE real dot(const real *a, const real *b, count n) {
  real sum = S(0);
  SUM_OVER(sum, i, n) sum += a[i] * b[i];
  return sum;
}

INLINE real max_norm(const real *a, count n) {
  real largest = S(0);
  MAX_OVER(largest, i, n) largest = larger(r_abs(a[i]), largest);
  return largest;
}

/* Zero if every value is finite, and NaN if not. */
INLINE real nan_unless_finite(const real *a, count n) {
  real sum = S(0);
  SUM_OVER(sum, i, n) sum += S(0) * a[i];
  return sum;
}
