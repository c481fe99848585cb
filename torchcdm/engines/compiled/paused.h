/* A launch cannot be interrupted, so it ends by itself at a deadline, and the next one goes on.
 *
 * A member pauses only just after a factoring. All of it is then in `job->end` and its bookmark, so
 * its results do not depend on where it paused. */

/* Python reads the first two. It provides zeros. */
typedef struct {
  double intervals_done, fraction_of_interval;
  count is_paused;
  Member member;
} Bookmark;
static_assert(sizeof(Bookmark) <= BOOKMARK_DOUBLES * sizeof(double), "raise _BOOKMARK_DOUBLES");

INLINE Bookmark *bookmark_of(const Job *job, count index) {
  return (Bookmark *)(job->bookmarks + index * BOOKMARK_DOUBLES);
}

/* The first to ask sets the deadline, and is never late. So every launch gets something done. */
INLINE int is_past_deadline(const Job *job) {
  const count now = nanoseconds();
  count deadline = *(volatile count *)job->deadline;
  if (!deadline) deadline = atomicCAS((unsigned long long *)job->deadline, 0, now + job->launch_time);
  return deadline && now > deadline;
}

/* One thread of a warp asks for all, since their clocks may differ. */
INLINE int is_overdue(const Job *job) {
#if WARP
  return __shfl_sync(ALL_THREADS, THREAD == 0 ? is_past_deadline(job) : 0, 0);
#else
  return is_past_deadline(job);
#endif
}

INLINE void resume_if_paused(const Job *job, Member *m) {
  Bookmark *bookmark = bookmark_of(job, m->index);
  if (!bookmark->is_paused) return;
  *m = bookmark->member;
  ONCE bookmark->is_paused = 0;
}

INLINE int is_stopped(const Job *job, const Member *m, double fraction, count round) {
  if (round == 1 || !is_overdue(job)) return 0;
  Bookmark *bookmark = bookmark_of(job, m->index);
  ONCE {
    bookmark->fraction_of_interval = fraction;
    bookmark->is_paused = 1;
    bookmark->member = *m;
  }
  return 1;
}
