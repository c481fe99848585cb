/* Steps of equal length. */

INLINE int has_arrived(const Job *job, const Member *member) {
  return member->now.steps == job->interval.steps;
}

INLINE double fraction_done(const Job *job, const Member *member) {
  return (double)member->now.steps / (double)job->interval.steps;
}

INLINE count most_steps_left(const Job *job, const Member *member) {
  return job->interval.steps - member->now.steps;
}

INLINE int has_moved_since_factoring(const Member *member) {
  return member->now.steps > member->factored.steps;
}

/* Times come from counts of steps, so that round-off does not add up. */
INLINE StepTimes times_of_step(const Job *job, const Member *m, count steps_ahead, double step) {
  StepTimes t = {S(0), S(0), S(0)};
  if (!TIMED) return t;
  MEMBERS(l) {
    const double start = job->interval.t + (double)(m[l].now.steps + steps_ahead) * step;
    const double gap = IS_CONTINUOUS ? edge_gap(&job->interval, start + step, step) : 0;
    LANE(t.start, l) = (scalar)start;
    LANE(t.first, l) = (scalar)(start + gap);
    LANE(t.last, l) = (scalar)(start + step - gap);
  }
  return t;
}

#if DENSE_OUTPUT
/* The time since the start of the interval, after so many steps. */
INLINE double time_after(const Job *job, count steps) {
  const double span = fabs(job->interval.span);
  return steps == job->interval.steps ? span : (double)steps * (span / (double)job->interval.steps);
}

INLINE void sample_step(const Job *job, Member *m, count steps_ahead, Constants c, StepTimes t,
                        const real *y, const real *next, real *k, real *work) {
  int is_wanted = 0;
  MEMBERS(l) is_wanted |= has_sample_by(job, m + l, time_after(job, m[l].now.steps + steps_ahead + 1));
  if (!is_wanted) return;
  if (IS_CONTINUOUS) derive(c, t.last, next, SLOPE(STAGES), work);
  MEMBERS(l) {
    const count steps = m[l].now.steps + steps_ahead;
    write_samples(job, m + l, l, time_after(job, steps), time_after(job, steps + 1), y, k);
  }
}
#endif

/* Otherwise a step overwrites the state that it began from. */
#define NEEDS_BOTH_ENDS (DENSE_OUTPUT || GRADIENT)

CALLED void take_steps(const Job *job, Team *team, Member *m, Constants c, real *RESTRICT state,
                       real *RESTRICT unused_slope, count steps, Tape *tape, real *work) {
  const double step = job->interval.span / (double)job->interval.steps;
  ARRAY(k, (STAGES + DENSE_OUTPUT) * SLOPE_SIZE);
  ARRAY(z, POINTS);
#if SMALL /* A local copy can live in registers. */
  ARRAY(y, SIZE);
  ALL(i) y[i] = state[i];
#else
  real *y = state;
#endif

  LOOP(taken, steps) {
    const StepTimes t = times_of_step(job, m, taken, step);
    load_inputs(job, m, taken, c.own);
    derive(c, t.first, y, SLOPE(0), work);
    take_stages(c, t, S(step), y, k, z, NEEDS_BOTH_ENDS ? z : y, work);
#if DENSE_OUTPUT
    sample_step(job, m, taken, c, t, y, z, k, work);
#endif
    record_step(tape, m, taken, t, S(step), S(1), y, z, c.own);
    if (NEEDS_BOTH_ENDS) ALL(i) y[i] = z[i];
  }

  if (SMALL) ALL(i) state[i] = y[i];
  MEMBERS(l) m[l].now.steps += steps;
}
