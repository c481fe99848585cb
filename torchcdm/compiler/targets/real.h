/* The types and loops that all other text is written in.
 *
 * A `scalar` is one number. A `real` holds one number for each of LANES members. Lanes never affect
 * each other, so a member's bits do not depend on its batch. A truth is the real 0 or 1. */

#define RESTRICT __restrict__

typedef long long count;

#if DOUBLE
typedef double scalar;
typedef long long word; /* An integer of the same size. */
#define LIBM(name) name
#define BY_PRECISION(full, single) (full)
#else
typedef float scalar;
typedef int word;
#define LIBM(name) name##f
#define BY_PRECISION(full, single) (single)
#endif

#define EPS BY_PRECISION(0x1p-52, 0x1p-23f)
#define TINY BY_PRECISION(0x1p-1022, 0x1p-126f) /* The smallest normal number. */
#define NOT_A_NUMBER LIBM(nan)("")

#define LOOP(i, n) for (count i = 0; i < (n); i++)
#define MEMBERS(l) for (int l = 0; l < LANES; l++)

#if LANES > 1
typedef scalar real __attribute__((vector_size(VECTOR_BYTES)));
typedef word bits __attribute__((vector_size(VECTOR_BYTES)));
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

/* The same number for every member. */
#define S(value) splat((scalar)(value))

/* The body of a function whose result, in the lane `l`, is this expression. */
#define LANEWISE(expression)               \
  real result = S(0);                      \
  MEMBERS(l) LANE(result, l) = expression; \
  return result

/* Arrays and their loops. A warp's threads all run the same text on the same arrays, so an array may be
 * written only within one of these, and none of them may hold another, or a reduction:
 *
 *   EACH         an innermost loop with independent turns
 *   SPREAD       the same, where it is not worth vectors or unrolling
 *   EACH_COLUMN  a loop with independent turns, around plain LOOPs
 *   ONCE         one statement or block
 *
 * REPEAT is an outer loop. SUM_OVER and MAX_OVER combine their turns in a variable that starts at
 * zero. warp.h has a warp's forms of all these. */
#if !WARP
/* Arrays are cut from the memory at `work`. They start on a cache line, and a gap follows each, so
 * that those of equal length do not compete for the same lines of the cache. */
#define PADDED(size) (((size) + 15) / 16 * 16 + 48)

#if SMALL
#define ARRAY(name, size) real name[(size) + 1]
#define EACH(i, n) UNROLL LOOP(i, n)
#define REDUCE(how, i, n) EACH(i, n)
#define REPEAT(c, n) EACH(c, n)
#else
#define ARRAY(name, size)     \
  real *RESTRICT name = work; \
  work += PADDED(size)
#define EACH(i, n) PRAGMA(omp simd) LOOP(i, n)
#define REDUCE(how, i, n) PRAGMA(omp simd reduction(how)) LOOP(i, n)
#define REPEAT(c, n) ROLLED LOOP(c, n)
#endif

#define SPREAD(i, n) LOOP(i, n)
#define EACH_COLUMN(c, n) REPEAT(c, n)
#define ONCE
#define SUM_OVER(sum, i, n) REDUCE(+ : sum, i, n)
#define MAX_OVER(largest, i, n) REDUCE(max : largest, i, n)
#endif

INLINE real r_where(real test, real a, real b) { return CHOOSE(test != S(0), a, b); }
INLINE real r_lt(real a, real b) { return CHOOSE(a < b, S(1), S(0)); }
INLINE real r_le(real a, real b) { return CHOOSE(a <= b, S(1), S(0)); }
INLINE real r_eq(real a, real b) { return CHOOSE(a == b, S(1), S(0)); }
INLINE real r_ne(real a, real b) { return CHOOSE(a != b, S(1), S(0)); }

/* These give NaN if either argument is, as torch does. */
INLINE real r_maximum(real a, real b) { return CHOOSE((a > b) | (a != a), a, b); }
INLINE real r_minimum(real a, real b) { return CHOOSE((a < b) | (a != a), a, b); }

/* These take one instruction each, and give b if either argument is NaN. */
INLINE real larger(real a, real b) { LANEWISE(LANE(a, l) > LANE(b, l) ? LANE(a, l) : LANE(b, l)); }
INLINE real smaller(real a, real b) { LANEWISE(LANE(a, l) < LANE(b, l) ? LANE(a, l) : LANE(b, l)); }

INLINE real r_abs(real a) { LANEWISE(LIBM(fabs)(LANE(a, l))); }
INLINE real r_sqrt(real a) { LANEWISE(LIBM(sqrt)(LANE(a, l))); }

/* Whether a truth holds for any member. */
INLINE int any(real truth) {
  int found = 0;
  MEMBERS(l) found |= LANE(truth, l) != 0;
  return found;
}
