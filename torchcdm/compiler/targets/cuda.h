/* The dialect of NVRTC. */

#define PRAGMA(text) _Pragma(#text)
#define INLINE static __device__ __forceinline__
#define CALLED static __device__ __noinline__
#define SHARED static __device__

#define UNROLL PRAGMA(unroll)
#define ROLLED PRAGMA(unroll 1)
