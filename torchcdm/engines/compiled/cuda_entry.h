/* What a CUDA device runs: a thread or a warp for each member. */

/* The job of one interval. A member that paused within it starts from where it got to. */
INLINE Job job_of_interval(Job job, count index, int is_resumed) {
  const count stride = job.keep ? job.members : 0;
  const count latest = is_resumed ? index : index - 1;
  if (latest >= 0) job.start = after_members(job.end, latest * stride);
  job.end = after_members(job.end, index * stride);
  job.growth += index * job.members * GROWTH;
  job.interval = job.intervals[index];
  return job;
}

/* Carry a member on through the intervals. Returns whether there is time for another. */
INLINE int continue_member(const Job *whole, count member, real *work) {
  Bookmark *bookmark = bookmark_of(whole, member);
  for (count index = (count)bookmark->intervals_done; index < whole->interval_count; index++) {
    if (is_overdue(whole)) return 0;
    const Job job = job_of_interval(*whole, index, bookmark->is_paused);
    run_members(&job, 0, member, work);
    if (bookmark->is_paused) return 0;
    ONCE {
      bookmark->intervals_done = (double)(index + 1);
      bookmark->fraction_of_interval = 0;
    }
  }
  return 1;
}

extern "C" __global__ void __launch_bounds__(THREADS_PER_BLOCK, 1) run_job(Job job) {
#if !WARP
  const count member = (count)blockIdx.x * THREADS_PER_BLOCK + threadIdx.x;
  if (member < job.members) continue_member(&job, member, 0);
#elif IN_SHARED_MEMORY
  __shared__ real work[WORK + 1];
  continue_member(&job, blockIdx.x, work);
#else /* Each block has its own part of `job.work`, and takes several members in turn. */
  real *work = job.work + (count)blockIdx.x * WORK;
  for (count member = blockIdx.x; member < job.members; member += gridDim.x)
    if (!continue_member(&job, member, work)) return;
#endif
}
