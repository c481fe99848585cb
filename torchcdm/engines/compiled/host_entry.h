/* What the host's threads call. Each has its own `work`. */

/* In a batch of more vectors than this, a thread takes several at once, to meet the others less. */
#define MANY_VECTORS 128
#define VECTORS_AT_ONCE 4

/* Carry the members from `first` up to `end` through every interval. */
CALLED void run_intervals(Job job, Team *team, count first, count end, real *work) {
  for (; job.interval_index < job.interval_count && !*job.stop; job.interval_index++) {
    job.interval = job.intervals[job.interval_index];
    for (count at = first; at < end && at < job.members; at += LANES)
      run_members(&job, team, at, work);
    job.start = job.end;
    if (job.keep) job.end = after_members(job.end, job.members);
    job.growth += job.members * GROWTH;
  }
}

/* A thread alone takes members until none are left. The threads of a team take the same ones. */
CALLED void run_share(const Share *share) {
  const Job *job = share->job;
  real *work = (real *)share->work;
#if TEAM > 1
  Team team = {(Shared *)share->shared, share->rank, 0, job->stop};
  for (count member = share->team; member < job->members; member += share->teams)
    run_intervals(*job, &team, member, member + 1, work);
#else
  const count taken = LANES * (job->members < MANY_VECTORS * LANES ? 1 : VECTORS_AT_ONCE);
  while (!*job->stop) {
    const count first = __atomic_fetch_add(&job->progress->next_member, taken, __ATOMIC_RELAXED);
    if (first >= job->members) break;
    run_intervals(*job, 0, first, first + taken, work);
  }
#endif
}

EXPORTED void run_job(count first, count end, Share *shares) {
  for (count index = first; index < end; index++) run_share(shares + index);
}

#if GRADIENT
EXPORTED void run_reverse(count first, count end, Share *shares) {
  for (count index = first; index < end; index++) reverse_share(shares + index);
}
#endif
