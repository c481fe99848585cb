/* CUDA for a host compiler. A warp's threads are coroutines, and each runs as far ahead as it may:
 * up to its next barrier. So a missing barrier changes the result, in one order or the other. */

#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __shared__ static __attribute__((section("shared_memory")))
extern char __start_shared_memory[], __stop_shared_memory[];
__shared__ volatile char never_empty;

static struct { unsigned x; } gridDim, blockIdx, threadIdx;
static long long clock_reading; /* It moves on by a nanosecond whenever it is read. */

static unsigned long long atomicCAS(unsigned long long *place, unsigned long long expected,
                                    unsigned long long value) {
  const unsigned long long old = *place;
  if (old == expected) *place = value;
  return old;
}

enum { THREADS = 32, STACK_BYTES = 1 << 16 };
static jmp_buf scheduler, waiting[THREADS];
static int finished;
static void (*kernel)();

static __attribute__((noinline)) void __syncwarp() {
  if (!_setjmp(waiting[threadIdx.x])) _longjmp(scheduler, 1);
}

template <class T> static T __shfl_sync(unsigned, T value, int from) {
  static T offered[THREADS];
  offered[threadIdx.x] = value;
  __syncwarp();
  value = offered[from];
  __syncwarp();
  return value;
}

template <class T> static T __shfl_xor_sync(unsigned mask, T value, int apart) {
  return __shfl_sync(mask, value, threadIdx.x ^ apart);
}

static void thread_of_warp() {
  kernel();
  finished++;
  _longjmp(scheduler, 1);
}

static __attribute__((noinline)) void run_to_next_barrier(int is_first) {
  static char stacks[THREADS][STACK_BYTES];
  static ucontext_t start;
  if (_setjmp(scheduler)) return;
  if (!is_first) _longjmp(waiting[threadIdx.x], 1);
  getcontext(&start);
  start.uc_stack.ss_sp = stacks[threadIdx.x];
  start.uc_stack.ss_size = STACK_BYTES;
  makecontext(&start, thread_of_warp, 0);
  setcontext(&start);
}

/* Returns whether all the threads passed the same number of barriers. */
static int run_warp(int backwards) {
  memset(__start_shared_memory, 0xff, __stop_shared_memory - __start_shared_memory); /* NaN. */
  finished = never_empty = 0;
  for (int is_first = 1; !finished; is_first = 0) {
    for (int turn = 0; turn < THREADS; turn++) {
      threadIdx.x = backwards ? THREADS - 1 - turn : turn;
      run_to_next_barrier(is_first);
    }
  }
  return finished == THREADS;
}

KERNEL_TEXT

/* Returns a status, as the driver does. */
extern "C" int launch(unsigned blocks, unsigned threads, void **arguments, int backwards) {
  static Job job;
  job = *(Job *)arguments[0];
  kernel = [] { run_job(job); };
  gridDim.x = blocks;
  for (unsigned turn = 0; turn < blocks; turn++) {
    blockIdx.x = backwards ? blocks - 1 - turn : turn;
    if (WARP && !run_warp(backwards)) return 719;
    if (!WARP) for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) kernel();
  }
  return 0;
}
