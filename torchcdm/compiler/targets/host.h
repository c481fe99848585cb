/* The dialect of GCC and Clang. */

#include <math.h>

#define PRAGMA(text) _Pragma(#text)
#define INLINE static inline __attribute__((always_inline, unused))
#define CALLED static __attribute__((noinline, unused))
#define NEVER_INLINED CALLED
#define SHARED static __attribute__((unused)) /* The compiler decides whether to inline it. */

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

#ifdef __clang__
#define UNROLL PRAGMA(clang loop unroll(full))
#else
#define UNROLL PRAGMA(GCC unroll 24)
#endif
#define ROLLED PRAGMA(GCC unroll 1)
