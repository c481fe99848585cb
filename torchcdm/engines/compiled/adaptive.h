/* Steps that each member chooses for itself. */

INLINE int has_arrived(const Job *job, const Member *member) {
  return member->now.time >= fabs(job->interval.span);
}

INLINE double fraction_done(const Job *job, const Member *member) {
  return member->now.time / fabs(job->interval.span);
}

INLINE count most_steps_left(const Job *job, const Member *member) {
  return has_arrived(job, member) ? 0 : LONGEST_PERIOD;
}

INLINE int has_moved_since_factoring(const Member *member) {
  return member->now.time > member->factored.time;
}

/* The next attempt of all the lanes. One that has nothing to do has a step of zero. */
typedef struct {
  double step[LANES], end[LANES]; /* The end is a time since the start of the interval. */
  StepTimes t;
  real h, size, atol;
} Attempt;

INLINE int plan_attempt(const Job *job, Member *m, const real *y, Attempt *attempt) {
  const double span = fabs(job->interval.span), direction = job->interval.span < 0 ? -1 : 1;
  int has_work = 0;
  attempt->size = max_norm(y, NX);
  attempt->h = attempt->atol = attempt->t.start = attempt->t.last = S(0);
  MEMBERS(l) {
    Member *member = m + l;
    attempt->step[l] = 0;
    attempt->end[l] = member->now.time;
    if (!is_running(member) || has_arrived(job, member)) continue;
    has_work = 1;

    const double left = span - member->now.time, size = LANE(attempt->size, l);
    const double step = lesser(lesser(member->next_step, job->max_step), left);
    member->peak = greater(size, member->peak);
    attempt->step[l] = step;
    attempt->end[l] = step == left ? span : member->now.time + step;
    LANE(attempt->h, l) = (scalar)(direction * step);
    LANE(attempt->atol, l) = (scalar)absolute_tolerance(job, member, size, step);
    if (TIMED) {
      const double start = job->interval.t + direction * member->now.time;
      const double end = start + direction * step;
      const double gap = step == left ? edge_gap(&job->interval, end, direction * step) : 0;
      LANE(attempt->t.start, l) = (scalar)start;
      LANE(attempt->t.last, l) = (scalar)(end - gap);
    }
  }
  attempt->t.first = attempt->t.start;
  return has_work;
}

/* Decide on each lane's attempt from y, whose slopes are k. Returns which were accepted. */
INLINE real control_attempt(const Job *job, Member *m, const Attempt *attempt, real ratios,
                          const real *y, const real *k) {
  real accepted = S(0);
  MEMBERS(l) {
    Member *member = m + l;
    const double step = attempt->step[l], start = member->now.time;
    if (step == 0) continue;

    const double before = KINKS ? LANE(SLOPE(0)[BRANCH], l) : 0;
    const double after = KINKS ? LANE(SLOPE(STAGES)[BRANCH], l) : 0;
    const int crosses_kink = before != after;
    const int is_relaxed = crosses_kink && !is_chatter(member, step, after);
    const double ratio = is_relaxed ? LANE(ratios, l) / job->kink_slack : LANE(ratios, l);
    if (!control_step(job, member, step, attempt->end[l], ratio, LANE(attempt->size, l))) continue;

    LANE(accepted, l) = 1;
    if (crosses_kink) {
      member->last_kink_time = member->now.time;
      member->branch_before_kink = before;
    }
#if DENSE_OUTPUT
    write_samples(job, member, l, start, member->now.time, y, k);
#endif
  }
  return accepted;
}

/* Go to the ends z of the accepted steps. */
INLINE void move_on(real accepted, real *RESTRICT y, real *RESTRICT k, const real *RESTRICT z) {
  ALL(i) y[i] = r_where(accepted, z[i], y[i]);
  EACH(i, SIZE + KINKS) SLOPE(0)[i] = r_where(accepted, SLOPE(STAGES)[i], SLOPE(0)[i]);
}

/* The slope at the end of one step is the first of the next, unless the frame was factored. */
INLINE void find_first_slope(Member *m, Constants c, real t, const real *y, const real *carried,
                             real *k, real *work) {
  real is_stale = S(0);
  MEMBERS(l) {
    LANE(is_stale, l) = (scalar)m[l].slope_is_stale;
    m[l].slope_is_stale = 0;
  }
  derive(c, t, y, SLOPE(0), work);
  if (LANES > 1) EACH(i, SIZE + KINKS) SLOPE(0)[i] = r_where(is_stale, SLOPE(0)[i], carried[i]);
}

#if NE
/* The ratio by which to judge a step, if g must be straight too. A bulge is of second order. */
INLINE double ratio_with_bulge(const Job *job, const Member *member, double step, double ratio,
                               double bulge) {
  const double longest = greater(member->longest_step, FIRST_STEP * fabs(job->interval.span));
  const int counts = bulge > (scalar)LEAST_BULGE && step >= FINEST_EVENT_STEP * longest;
  const double of_bulge = counts ? pow(bulge, ORDER / 2.0) : pow(LEAST_BULGE, ORDER / 2.0);
  return of_bulge > ratio ? of_bulge : ratio;
}

/* As `control_attempt`, but an accepted step ends at its first crossing. It moves y and its slope. */
INLINE void finish_with_events(const Job *job, Team *team, Member *m, Constants c, Attempt *attempt,
                               real ratios, real *y, real *k, real *z, real *work) {
  ARRAY(before, NE);
  ARRAY(after, NE);
  ARRAY(rise, NE);
  ARRAY(noise, NE);
  ARRAY(fired, NE);
  ARRAY(slope, SLOPE_SIZE);
  Reach reach = {{0}, {0}, attempt->t, attempt->h};
  MEMBERS(l) {
    reach.start[l] = m[l].now.time;
    reach.end[l] = attempt->end[l];
  }
  Arrival at = {clock_at(job, reach.end), reach.h, after, rise, noise};
  begin_events(c, clock_at(job, reach.start), y, before, work);
  evaluate_events(c, at.t, z, after, work);
  const real bulges = bulge_ratio(c, &reach, y, k, z, before, after, work);
  MEMBERS(l)
    LANE(ratios, l) = (scalar)ratio_with_bulge(job, m + l, attempt->step[l], LANE(ratios, l), LANE(bulges, l));

  const real wanted = r_le(ratios, S(1)) * r_ne(attempt->h, S(0));
  const real crossed = stop_at_crossings(job, c, &reach, wanted, y, k, z, before, &at, fired, work);
  if (DENSE_OUTPUT && any(crossed)) {
    derive(c, reach.t.last, z, slope, work);
    ALL(i) SLOPE(STAGES)[i] = r_where(crossed, slope[i], SLOPE(STAGES)[i]);
  }
  MEMBERS(l) attempt->end[l] = reach.end[l];
  prepare_samples(job, m, reach.end, c, reach.t, reach.h, y, k, work);
  const real moved = control_attempt(job, m, attempt, ratios, y, k);
  move_on(moved, y, k, z);
  /* A step too short to be refused for its bulge has not shown that a guard got clear of zero. */
  if (NG) SPREAD(e, NE) PEAKS[e] = r_where(fired[e] * r_lt(S(1), bulges), S(0), PEAKS[e]);
  const real slides = pass_crossings(job, team, m, c, &reach, &at, moved, fired, y, work);
  const real is_new = larger(crossed, slides);
  if (!any(is_new)) return;
  derive(c, reach.t.last, y, slope, work);
  ALL(i) SLOPE(0)[i] = r_where(is_new, slope[i], SLOPE(0)[i]);
}
#endif

CALLED void take_steps(const Job *job, Team *team, Member *m, Constants c, real *RESTRICT y,
                       real *RESTRICT carried_slope, count attempts, Tape *tape, real *work) {
  ARRAY(k, (STAGES + 1 + DENSE_STAGES) * SLOPE_SIZE);
  ARRAY(z, POINTS);
  ARRAY(error, SIZE);
  Attempt attempt;
  if (!attempts || !plan_attempt(job, m, y, &attempt)) return;
#if NE
  double elapsed[LANES];
  MEMBERS(l) elapsed[l] = m[l].now.time;
  refresh_modes(job, m, c, elapsed, y, work);
#endif
  find_first_slope(m, c, attempt.t.start, y, carried_slope, k, work);
  do {
    take_stages(c, attempt.t, attempt.h, y, k, z, z, work);
    derive(c, attempt.t.last, z, SLOPE(STAGES), work);
    estimate_error(attempt.h, k, error);
    overlook_released(job, m, y, z, error);
    const real own_ratios = error_ratio(y, z, error, S(job->rtol), attempt.atol);
#if NE
    finish_with_events(job, team, m, c, &attempt, worst_in_team(team, own_ratios), y, k, z, work);
#else
    prepare_samples(job, m, attempt.end, c, attempt.t, attempt.h, y, k, work);
    const real accepted = control_attempt(job, m, &attempt, worst_in_team(team, own_ratios), y, k);
    record_step(tape, m, 0, attempt.t, attempt.h, accepted, y, z, c.own);
    move_on(accepted, y, k, z);
#endif
  } while (--attempts && plan_attempt(job, m, y, &attempt));
  if (LANES > 1) EACH(i, SIZE + KINKS) carried_slope[i] = SLOPE(0)[i];
}
