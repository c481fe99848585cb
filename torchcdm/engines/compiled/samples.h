/* Dense output: the state at given times, from within the steps that pass them. */

#if DENSE_OUTPUT
INLINE int has_sample_by(const Job *job, const Member *member, double time) {
  const count next = member->now.samples;
  return is_running(member) && next < job->sample_count && job->sample_times[next] <= time;
}

/* Take the further slopes that the curve needs, if any lane's step to its `end` passes a sample. */
INLINE void prepare_samples(const Job *job, const Member *m, const double *end, Constants c,
                            StepTimes t, real h, const real *y, real *k, real *work) {
  int is_wanted = 0;
  if (DENSE_STAGES) MEMBERS(l) is_wanted |= has_sample_by(job, m + l, end[l]);
  if (is_wanted) take_dense_stages(c, t, h, y, k, work);
}

/* For the member in lane l, whose step from y covers the times from `start` to `end`. */
INLINE void write_samples(const Job *job, Member *member, int l, double start, double end,
                          const real *y, const real *k) {
  const double h = copysign(end - start, job->interval.span);
  while (has_sample_by(job, member, end)) {
    const count sample = member->now.samples++;
    const double since = job->sample_times[sample] - start, theta = since / (end - start);
    scalar *x = job->samples + (sample * job->members + member->index) * NX;
    SPREAD(i, NX) x[i] = since > 0 ? (scalar)interpolate(theta, h, y + i, k + i, l) : LANE(y[i], l);
  }
}
#else
#define prepare_samples(...) (void)0
#endif
