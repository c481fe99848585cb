/* What a CUDA device runs: a thread for each member. */

extern "C" __global__ void run_job(Job job) {
  const count member = (count)blockIdx.x * blockDim.x + threadIdx.x;
  if (member < job.members) run_members(&job, 0, member, 0);
}
