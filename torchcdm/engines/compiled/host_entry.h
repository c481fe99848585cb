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
EXPORTED void run_job(const Job *job, void *work, void *shared, count rank, count team_index,
                      count teams) {
#if TEAM > 1
  Team team = {(Shared *)shared, rank, 0, job->stop};
  for (count member = team_index; member < job->members; member += teams)
    run_intervals(*job, &team, member, member + 1, (real *)work);
#else
  const count share = LANES * (job->members < MANY_VECTORS * LANES ? 1 : VECTORS_AT_ONCE);
  while (!*job->stop) {
    const count first = __atomic_fetch_add(&job->progress->next_member, share, __ATOMIC_RELAXED);
    if (first >= job->members) break;
    run_intervals(*job, 0, first, first + share, (real *)work);
  }
#endif
}
