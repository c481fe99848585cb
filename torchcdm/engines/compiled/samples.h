/* Dense output: the state at given times, from within the steps that pass them. */

#if DENSE_OUTPUT
INLINE int has_sample_by(const Job *job, const Member *member, double time) {
  const count next = member->now.samples;
  return is_running(member) && next < job->sample_count && job->sample_times[next] <= time;
}

/* For the member in lane l, whose step from y covers the times from `start` to `end`. */
INLINE void write_samples(const Job *job, Member *member, int l, double start, double end,
                          const real *y, const real *k) {
  const double h = copysign(end - start, job->interval.span);
  while (has_sample_by(job, member, end)) {
    const count sample = member->now.samples++;
    const double theta = (job->sample_times[sample] - start) / (end - start);
    scalar *x = job->samples + (sample * job->members + member->index) * NX;
    SPREAD(i, NX) x[i] = (scalar)interpolate(theta, h, y + i, k + i, l);
  }
}
#endif
