/* The types of a kernel, as C for the host and as C++ for CUDA.
 *
 * `real` holds one number for each of LANES members. A small field runs a vector of members at
 * once. A large one runs one member, and the compiler vectorises its loops. On CUDA a thread is
 * one member. Lanes never affect each other, so a member's bits do not depend on its batch. */

#ifdef __CUDACC__
#define INLINE static __device__ __forceinline__
#define CALLED static __device__ __noinline__
#else
#include <math.h>
#define INLINE static inline __attribute__((always_inline, unused))
#define CALLED static __attribute__((noinline, unused))
#endif
#define PRAGMA(text) _Pragma(#text)
#if defined(__CUDACC__)
#define UNROLL PRAGMA(unroll)
#elif defined(__clang__)
#define UNROLL PRAGMA(clang loop unroll(full))
#else
#define UNROLL PRAGMA(GCC unroll 24)
#endif
#define RESTRICT __restrict__

typedef long long count;
#if DOUBLE
typedef double scalar;
typedef long long word;
#define LIBM(name) name
#define EPS 0x1p-52
#define TINY 0x1p-1022
#else
typedef float scalar;
typedef int word;
#define LIBM(name) name##f
#define EPS 0x1p-23f
#define TINY 0x1p-126f
#endif

#if LANES > 1
typedef scalar real __attribute__((vector_size(VECTOR)));
typedef word bits __attribute__((vector_size(VECTOR)));
#define LANE(value, l) (value)[l]
#define CHOOSE(test, a, b) ((real)(((bits)(test) & (bits)(a)) | (~(bits)(test) & (bits)(b))))
INLINE real splat(scalar value) { return value - (real){0}; }
#else
typedef scalar real;
typedef word bits;
#define LANE(value, l) (value)
#define CHOOSE(test, a, b) ((test) ? (a) : (b))
INLINE real splat(scalar value) { return value; }
#endif
#define S(value) splat((scalar)(value))
#define MEMBERS(l) for (int l = 0; l < LANES; l++)
#define LOOP(i, n) for (count i = 0; i < (n); i++)

/* Small arrays are locals, which can live in registers. Large ones are cut from `work`. */
#if SMALL
#define ARRAY(name, size) real name[(size) + 1]
#define REDUCE(how, i, n) EACH(i, n)
#define EACH(i, n) UNROLL LOOP(i, n)
#define COLUMNS(c) EACH(c, NK)
#else
#define ARRAY(name, size) real *RESTRICT name = work; work += ((size) + 15) / 16 * 16 + 48
#define REDUCE(how, i, n) PRAGMA(omp simd reduction(how)) LOOP(i, n)
#define EACH(i, n) PRAGMA(omp simd) LOOP(i, n)
#define COLUMNS(c) PRAGMA(GCC unroll 1) LOOP(c, NK)
#endif

#if TINY_FIELD
#define HOT INLINE
#else
#define HOT CALLED
#endif

/* The traced field: f, and for each column of v its velocity g and, if it only turns, s = A₊v. */
#define FIELD                                                                                   \
  HOT void field(const scalar *RESTRICT pool, const int *RESTRICT tables, const real *RESTRICT t, \
                 const real *RESTRICT x, const real *RESTRICT v, const real *RESTRICT own,      \
                 real *RESTRICT f, real *RESTRICT g, real *RESTRICT s, real *work)

/* A packed state is x, then NK columns of length NV, then running integrals. */
#define FRAME (NK * NV)
#define SUMS (TRACE + TURNS * NK * NK)
#define SIZE (NX + FRAME + SUMS)
#define GROWTH (2 * NK + NC + SUMS)

typedef struct {
  scalar *x, *frame, *coefficients;
  count *status;
  double *control;
} Tangent;

/* What the host's threads share with each other and with Python. */
typedef struct {
  volatile count stop;
  count gap[8]; /* Keeps what is written often off the cache line that is read often. */
  count next;
  volatile double fraction;
} Signals;

/* One call's arguments. Keep these three in step with job.py. */
typedef struct {
  Tangent start, end;
  double *growth;
  const scalar *params;
  const INPUT *inputs;        /* The user's own memory, in its own type and order. */
  const count *input_offsets; /* Where each member's entries begin within one step. */
  const scalar *pool;
  const int *tables;
  const double *legs; /* For the host: t, span and steps of each leg in turn. */
  Signals *signals;   /* For the host. */
  count members, input_step, input_stride, steps;
  count leg, leg_count, keep; /* With `keep`, `end` has room for the state after every leg. */
  double t, span, rtol, atol, max_step;
} Job;
