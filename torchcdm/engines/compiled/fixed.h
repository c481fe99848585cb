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

/* The time since the start of the interval, after so many steps. */
INLINE double time_after(const Job *job, count steps) {
  const double span = fabs(job->interval.span);
  return steps == job->interval.steps ? span : (double)steps * (span / (double)job->interval.steps);
}

#if DENSE_OUTPUT
INLINE void sample_step(const Job *job, Member *m, count steps_ahead, Constants c, StepTimes t,
                        real h, const real *y, const real *next, real *k, real *work) {
  int is_wanted = 0;
  MEMBERS(l) is_wanted |= has_sample_by(job, m + l, time_after(job, m[l].now.steps + steps_ahead + 1));
  if (!is_wanted) return;
  if (IS_CONTINUOUS) derive(c, t.last, next, SLOPE(STAGES), work);
  take_dense_stages(c, t, h, y, k, work);
  MEMBERS(l) {
    const count steps = m[l].now.steps + steps_ahead;
    write_samples(job, m + l, l, time_after(job, steps), time_after(job, steps + 1), y, k);
  }
}
#endif

#if NE
/* One step, in a part for each crossing within it and one for the rest. */
INLINE void step_through_events(const Job *job, Team *team, Member *m, count steps_ahead,
                                Constants c, StepTimes t, real h, real *y, real *k, real *z,
                                real *work) {
  ARRAY(before, NE);
  ARRAY(after, NE);
  ARRAY(rise, NE);
  ARRAY(noise, NE);
  ARRAY(fired, NE);
  Reach rest = {{0}, {0}, t, h};
  real is_unfinished = S(0);
  MEMBERS(l) {
    rest.start[l] = time_after(job, m[l].now.steps + steps_ahead);
    rest.end[l] = time_after(job, m[l].now.steps + steps_ahead + 1);
    LANE(is_unfinished, l) = (scalar)is_running(m + l);
  }
  refresh_modes(job, m, c, rest.start, y, work);
  for (count parts = 0; parts < MOST_CROSSINGS_IN_STEP * NE && any(is_unfinished); parts++) {
    Reach part = rest;
    derive(c, part.t.first, y, SLOPE(0), work);
    take_stages(c, part.t, part.h, y, k, z, z, work);
    Arrival at = {clock_at(job, part.end), part.h, after, rise, noise};
    begin_events(c, clock_at(job, part.start), y, before, work);
    evaluate_events(c, at.t, z, after, work);
    stop_at_crossings(job, c, &part, is_unfinished, y, k, z, before, &at, fired, work);
#if DENSE_OUTPUT
    if (IS_CONTINUOUS) derive(c, part.t.last, z, SLOPE(STAGES), work);
    prepare_samples(job, m, part.end, c, part.t, part.h, y, k, work);
    MEMBERS(l) if (LANE(is_unfinished, l)) write_samples(job, m + l, l, part.start[l], part.end[l], y, k);
#endif
    ALL(i) y[i] = r_where(is_unfinished, z[i], y[i]);
    pass_crossings(job, team, m, c, &part, &at, is_unfinished, fired, y, work);

    is_unfinished *= r_ne(part.h, rest.h);
    MEMBERS(l) {
      rest.start[l] = part.end[l];
      if (!is_running(m + l)) LANE(is_unfinished, l) = 0;
    }
    rest.t.start = rest.t.first = part.t.last;
    rest.h -= part.h;
  }
  stall(m, is_unfinished, PILE_UP);
}
#endif

#if !SHIFT
/* Otherwise a step overwrites the state that it began from. */
#define NEEDS_BOTH_ENDS (DENSE_OUTPUT || GRADIENT)

CALLED void take_steps(const Job *job, Team *team, Member *m, Constants c, real *RESTRICT state,
                       real *RESTRICT unused_slope, count steps, Tape *tape, real *work) {
  const double step = job->interval.span / (double)job->interval.steps;
  ARRAY(k, (STAGES + DENSE_OUTPUT + DENSE_STAGES) * SLOPE_SIZE);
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
#if NE
    step_through_events(job, team, m, taken, c, t, S(step), y, k, z, work);
    continue;
#endif
    derive(c, t.first, y, SLOPE(0), work);
    take_stages(c, t, S(step), y, k, z, NEEDS_BOTH_ENDS ? z : y, work);
#if DENSE_OUTPUT
    sample_step(job, m, taken, c, t, S(step), y, z, k, work);
#endif
    record_step(tape, m, taken, t, S(step), S(1), y, z, c.own);
    if (NEEDS_BOTH_ENDS) ALL(i) y[i] = z[i];
  }

  if (SMALL) ALL(i) state[i] = y[i];
  MEMBERS(l) m[l].now.steps += steps;
}
#endif
