/* On the host, a run tells Python how far it is, and hears whether it should stop. */

/* Progress is written this seldom, since all the threads write to one cache line. */
#define ROUNDS_BETWEEN_REPORTS (SMALL ? 4096 : 4)
#define MEMBERS_BETWEEN_REPORTS 256

/* A run that is stopped is over. */
INLINE void resume_if_paused(const Job *job, Member *m) {}

INLINE int is_stopped(const Job *job, const Member *m, double fraction, count round) {
  const count first = m->index;
  const int begins_group = round == 1 && first % MEMBERS_BETWEEN_REPORTS == 0;
  if (begins_group || round % ROUNDS_BETWEEN_REPORTS == 0) {
    const double of_own_run = (job->interval_index + fraction) / job->interval_count;
    const double own_members = fmin(LANES, job->members - first);
    job->progress->fraction = (first + own_members * of_own_run) / job->members;
  }
  return *job->stop != 0;
}
