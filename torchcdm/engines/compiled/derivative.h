/* The derivative of the packed state, from the compiled `field`. */

/* The times of a step: its start, and those at which to call the field on its two edges. */
typedef struct {
  real start, first, last;
} StepTimes;

/* How far inside a step of this signed length its edge at `t` is taken to be. */
INLINE double edge_gap(const Interval *interval, double t, double step) {
  const double round_off = EDGE_UNITS * EPS * (fabs(interval->t) + fabs(t - interval->t));
  const double most = MOST_EDGE_SHARE * fabs(step);
  return copysign(round_off < most ? round_off : most, step);
}

/* Tr A, from the field's action on the axes, as many at a time as the frame has columns. */
INLINE real trace_of_jacobian(Constants c, real t, const real *x, real *work) {
  ARRAY(axes, FRAME);
  ARRAY(images, FRAME);
  real trace = S(0);
  for (count first = 0; first < NX; first += NK) {
    LOOP(j, NK) EACH(i, NV) axes[j * NV + i] = S(i == first + j);
    apply_jacobian(c.pool, c.tables, &t, x, axes, c.own, images, work);
    LOOP(j, NK) if (first + j < NX) trace += images[j * NV + first + j];
  }
  return trace;
}

#if SHIFT /* `field` then gives only the first entries of the next state and columns: see sliding.h. */
#define NEW_ENTRIES ((1 + OWN_COLUMNS) * SHIFT)

INLINE void find_new_entries(Constants c, real t, const real *y, real *fresh, real *work) {
  field(c.pool, c.tables, &t, y, y + NX, c.own, fresh, fresh + SHIFT, 0, 0, work);
}

CALLED void derive(Constants c, real t, const real *y, real *next, real *work) {
  ARRAY(fresh, NEW_ENTRIES);
  find_new_entries(c, t, y, fresh, work);
  SPREAD(i, SIZE) next[i] = i % NX < SHIFT ? fresh[i / NX * SHIFT + i % NX] : y[i - SHIFT];
}
#else
/* dy/dt for a flow, or the next y for a map. */
FIELD_QUALIFIER void derive(Constants c, real t, const real *RESTRICT y, real *RESTRICT slope,
                            real *work) {
  const real *frame = y + NX;
  real *sums = slope + NX + OWN_FRAME;
  ARRAY(observed, TURNS * FRAME);
  field(c.pool, c.tables, &t, y, frame, c.own, slope, slope + NX, observed, slope + BRANCH, work);
#if NS
  if (any(SLIDES)) derive_sliding(c, t, y, slope, work);
#endif
  if (TRACE) {
    const real trace = trace_of_jacobian(c, t, y, work);
    ONCE sums[0] = trace;
  }
  if (TURNS) LOOP(i, NK) LOOP(j, NK) {
    const real stretch = dot(frame + i * NV, observed + j * NV, NV);
    ONCE sums[TRACE + i * NK + j] = stretch;
  }
}
#endif

/* Each member's inputs for its next step. */
INLINE void load_inputs(const Job *job, const Member *m, count steps_ahead, real *own) {
  if (!NU) return;
  MEMBERS(l) {
    if (!is_running(m + l)) continue;
    const count step = (count)job->interval.t + m[l].now.steps + steps_ahead;
    const INPUT *input = job->inputs + step * job->input_step + job->input_offsets[m[l].index];
    SPREAD(i, NU) LANE(own[i], l) = (scalar)input[i * job->input_stride];
  }
}
