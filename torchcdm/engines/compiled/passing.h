/* What happens once steps have ended on events. */

#if NE
/* Count a crossing of the member in lane l, and write it down if the member has room left. */
INLINE void record_crossing(const Job *job, Member *member, int l, count event, double elapsed,
                            const real *y) {
  const CrossingLog *log = &job->crossings;
  const count place = log->first[member->index] + member->now.crossings++;
  if (place >= log->first[member->index + 1]) return;
  ONCE {
    log->t[place] = job->interval.t + copysign(elapsed, job->interval.span);
    log->event[place] = event;
  }
  SPREAD(i, NX) log->x[place * NX + i] = LANE(y[i], l);
}

/* After a step of the `moved` members. Returns those whose packed state y may have changed. */
INLINE real pass_crossings(const Job *job, const Team *team, Member *m, Constants c,
                           const Reach *reach, const Arrival *at, real moved, const real *fired,
                           real *y, real *work) {
  if (job->crossings.first && is_leader(team))
    MEMBERS(l) LOOP(e, NE) if (LANE(fired[e], l)) record_crossing(job, m + l, l, e, reach->end[l], y);
  if (!NG) return S(0);
  const real was_reset = pass_resets(m, c, at, fired, y, work);
  pass_switches(m, c, at, moved * (S(1) - was_reset), fired, y, work);
  return NS ? moved * SLIDES : S(0);
}

/* Read the modes of the members that have just been loaded, or have stepped back. */
INLINE void refresh_modes(const Job *job, Member *m, Constants c, const double *elapsed,
                          const real *y, real *work) {
  real is_stale = S(0);
  MEMBERS(l) {
    LANE(is_stale, l) = (scalar)!m[l].has_modes;
    m[l].has_modes = 1;
  }
  if (!NG || !any(is_stale)) return;
  ONCE HEADING = S(job->interval.span < 0 ? -1 : 1);
  SPREAD(e, NE) PEAKS[e] = r_where(is_stale, S(0), PEAKS[e]);
  read_levels(c, clock_at(job, elapsed), y, is_stale, work);
}

/* The events at the start of a step. A switch's guard is below zero there only by round-off. */
INLINE void begin_events(Constants c, real t, const real *y, real *before, real *work) {
  evaluate_events(c, t, y, before, work);
  if (NS) SPREAD(i, NS + 2) before[FIRST_SWITCH + i] = larger(before[FIRST_SWITCH + i], S(0));
  if (NG) SPREAD(e, NE) PEAKS[e] = larger(before[e], PEAKS[e]);
}

/* Give Python g at the start, to compare with the function itself. */
INLINE void report_events(const Job *job, Member *m, Constants c, const real *y, real *work) {
  ARRAY(g, NE);
  const double elapsed[LANES] = {0};
  refresh_modes(job, m, c, elapsed, y, work);
  if (!job->event_values) return;
  evaluate_events(c, S(job->interval.t), y, g, work);
  MEMBERS(l) if (m[l].active) SPREAD(e, NE) job->event_values[m[l].index * NE + e] = LANE(g[e], l);
}
#else
#define report_events(...) (void)0
#endif
