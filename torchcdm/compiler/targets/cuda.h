/* The dialect of NVRTC. */

#define PRAGMA(text) _Pragma(#text)
#define INLINE static __device__ __forceinline__
#define CALLED static __device__ /* Inlined, as a rule: a call moves its arguments to the stack. */
#define NEVER_INLINED static __device__ __noinline__
#define SHARED static __device__

#define UNROLL PRAGMA(unroll)
#define ROLLED PRAGMA(unroll 1)

/* A clock that the whole device shares. */
INLINE long long nanoseconds() {
  long long time;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(time));
  return time;
}
