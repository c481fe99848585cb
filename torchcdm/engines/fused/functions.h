/* The functions of `real` that rules.py may call, as r_name. NaN and infinity act as in torch. */

#if LANES > 1
#define LANEWISE(call) real r = a; MEMBERS(l) r[l] = call; return r
#else
#define LANEWISE(call) return call
#endif
#define UNARY(name) INLINE real r_##name(real a) { LANEWISE(LIBM(name)(LANE(a, l))); }
#define BINARY(name) \
  INLINE real r_##name(real a, real b) { LANEWISE(LIBM(name)(LANE(a, l), LANE(b, l))); }

UNARY(sqrt) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan) UNARY(sinh) UNARY(cosh) UNARY(asinh)
UNARY(acosh) UNARY(atanh) UNARY(erf) UNARY(erfc) UNARY(floor) UNARY(ceil) UNARY(trunc) UNARY(rint)
BINARY(pow) BINARY(atan2) BINARY(fmod)

INLINE real r_neg(real a) { return -a; }
INLINE real r_lt(real a, real b) { return CHOOSE(a < b, S(1), S(0)); }
INLINE real r_le(real a, real b) { return CHOOSE(a <= b, S(1), S(0)); }
INLINE real r_eq(real a, real b) { return CHOOSE(a == b, S(1), S(0)); }
INLINE real r_ne(real a, real b) { return CHOOSE(a != b, S(1), S(0)); }
INLINE real r_where(real test, real a, real b) { return CHOOSE(test != S(0), a, b); }
INLINE real r_maximum(real a, real b) { return CHOOSE((a > b) | (a != a), a, b); }
INLINE real r_minimum(real a, real b) { return CHOOSE((a < b) | (a != a), a, b); }
/* One instruction each. They give b if either is NaN. */
INLINE real larger(real a, real b) { LANEWISE(LANE(a, l) > LANE(b, l) ? LANE(a, l) : LANE(b, l)); }
INLINE real smaller(real a, real b) { LANEWISE(LANE(a, l) < LANE(b, l) ? LANE(a, l) : LANE(b, l)); }

#ifdef __CUDACC__
UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p) UNARY(tanh) UNARY(sin) UNARY(cos)
INLINE real r_abs(real a) { return LIBM(fabs)(a); }
#else

/* libm does not vectorise, so the common activations are written here without branches. */
#if DOUBLE
#define BY_PRECISION(full, single) (full)
#else
#define BY_PRECISION(full, single) (single)
#endif
#define MANTISSA BY_PRECISION(52, 23)
#define BIAS BY_PRECISION(1023, 127)
#define SIGN (as_bits(S(-0.0)))
#define ROUNDER S(1.5 / EPS) /* Adding it rounds to an integer, which the low bits then hold. */
#define LN2_HIGH S(BY_PRECISION(0x1.62e42feep-1, 0x1.62ep-1))
#define LN2_LOW S(BY_PRECISION(0x1.a39ef35793c76p-33, 0x1.0bfbe8p-15))

typedef union { real value; bits pattern; } Pun;
INLINE bits as_bits(real a) { Pun pun = {.value = a}; return pun.pattern; }
INLINE real as_real(bits a) { Pun pun = {.pattern = a}; return pun.value; }
INLINE real r_abs(real a) { return as_real(as_bits(a) & ~SIGN); }
INLINE real two_to(real k) { return as_real((as_bits(k + ROUNDER) - as_bits(ROUNDER) + BIAS) << MANTISSA); }

static const double INVERSE_FACTORIAL[] = {
    1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200,
    1. / 1307674368000, 1. / 20922789888000, 1. / 355687428096000};

/* Σ zʲ/(first + 2j)!, up to the factorial of `last`. */
INLINE real series(real z, int first, int last) {
  real sum = S(INVERSE_FACTORIAL[last]);
  UNROLL for (int j = last - 2; j >= first; j -= 2) sum = sum * z + S(INVERSE_FACTORIAL[j]);
  return sum;
}

/* With a = k·ln 2 + r, returns eʳ − 1. */
INLINE real reduced_exp(real a, real *k) {
  *k = (a * S(1.4426950408889634) + ROUNDER) - ROUNDER;
  real r = (a - *k * LN2_HIGH) - *k * LN2_LOW, z = r * r;
  return r + z * (series(z, 2, BY_PRECISION(12, 6)) + r * series(z, 3, BY_PRECISION(13, 7)));
}

INLINE real r_exp(real a) {
  real k, bound = S(BY_PRECISION(760, 110));
  real rest = reduced_exp(larger(-bound, smaller(bound, a)), &k);
  real half = (k * S(0.5) + ROUNDER) - ROUNDER; /* Two factors, so that each is a normal number. */
  return (rest + S(1)) * two_to(half) * two_to(k - half);
}

INLINE real moderate_expm1(real a) { /* For |a| ≤ 40. */
  real k, rest = reduced_exp(a, &k), scale = two_to(k);
  return scale * rest + (scale - S(1));
}

INLINE real r_expm1(real a) {
  real moderate = moderate_expm1(larger(S(-40), smaller(S(40), a))), large = r_exp(a);
  return CHOOSE(a > S(40), large, moderate);
}

INLINE real r_tanh(real a) {
  real e = moderate_expm1(smaller(S(40), S(2) * r_abs(a)));
  return as_real(as_bits(e / (e + S(2))) | (as_bits(a) & SIGN));
}

/* With a = 2ᵏm and m near 1, ln m = 2 artanh((m − 1)/(m + 1)). */
INLINE real r_log(real a) {
  real lift = CHOOSE(a < S(TINY), S(64), S(0));
  bits pattern = as_bits(r_abs(a) * two_to(lift));
  bits exponent = (pattern - as_bits(S(0.7071067811865476))) >> MANTISSA;
  real m = as_real(pattern - exponent * ((word)1 << MANTISSA));
  real k = (as_real(exponent + as_bits(ROUNDER)) - ROUNDER) - lift;
  real u = (m - S(1)) / (m + S(1)), z = u * u, sum = S(0);
  UNROLL for (int j = BY_PRECISION(21, 9); j > 1; j -= 2) sum = (sum + S(2. / j)) * z;
  real result = k * LN2_HIGH + (S(2) * u + (u * sum + k * LN2_LOW));
  real special = CHOOSE(a == S(0), S(-INFINITY), CHOOSE(a < S(0), S(NAN), a));
  return CHOOSE((a > S(0)) & (a < S(INFINITY)), result, special);
}

INLINE real r_log1p(real a) {
  real sum = S(1) + a, correction = (a - (sum - S(1))) / sum;
  return r_log(sum) + CHOOSE(correction == correction, correction, S(0));
}

/* Below this, subtracting k·π/2 in three parts loses no digits. Without fused multiply-adds, the
 * products of k with the first two parts must be exact by themselves. */
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
#define FAR_ANGLE BY_PRECISION(0x1p40, 0x1p20)
#else
#define FAR_ANGLE BY_PRECISION(0x1p20, 0x1p13)
#endif

/* sin(a + turns·π/2), for |a| < FAR_ANGLE. */
INLINE real shifted_sine(real a, int turns) {
  real rounded = a * S(0.6366197723675814) + ROUNDER, k = rounded - ROUNDER;
  real r = a - k * S(BY_PRECISION(0x1.921fb544p+0, 0x1.92p+0));
  r = r - k * S(BY_PRECISION(0x1.0b4611a6p-34, 0x1.fb4p-12));
  r = r - k * S(BY_PRECISION(0x1.3198a2e037073p-69, 0x1.4442d2p-24));
  real z = -r * r, sine = r + r * z * series(z, 3, BY_PRECISION(17, 11));
  real cosine = series(z, 0, BY_PRECISION(16, 10));
  bits quadrant = as_bits(rounded) + turns, odd = -(quadrant & 1);
  bits result = ((odd & as_bits(cosine)) | (~odd & as_bits(sine))) ^ (-((quadrant >> 1) & 1) & SIGN);
  return as_real(result);
}

INLINE int is_far(real a) {
#if LANES > 1 && VECTOR == 32 && defined(__AVX__)
  typedef float Floats __attribute__((vector_size(32)));
  return __builtin_ia32_movmskps256((Floats)(r_abs(a) >= S(FAR_ANGLE)));
#else
  int far = 0;
  MEMBERS(l) far |= LANE(r_abs(a), l) >= (scalar)FAR_ANGLE;
  return far;
#endif
}

/* libm for the far lanes. The others keep `near`, so no member's bits depend on its neighbours. */
static __attribute__((noinline, unused, cold, const)) real far_sine(real a, real near, int turns) {
  MEMBERS(l) if (LANE(r_abs(a), l) >= (scalar)FAR_ANGLE)
    LANE(near, l) = turns ? LIBM(cos)(LANE(a, l)) : LIBM(sin)(LANE(a, l));
  return near;
}

INLINE real any_sine(real a, int turns) {
  real near = shifted_sine(a, turns);
  return __builtin_expect(is_far(a), 0) ? far_sine(a, near, turns) : near;
}

INLINE real r_sin(real a) { return any_sine(a, 0); }
INLINE real r_cos(real a) { return any_sine(a, 1); }
#endif

/* For i < n, target = sin(angle + turns·π/2). A loop that may call libm does not vectorise, so a
 * large field only notes whether any angle is far, and mends those afterwards. */
#if SMALL
#define SINES(n, target, angle, turns) EACH(i, n) target = turns ? r_cos(angle) : r_sin(angle)
#else
#define SINES(n, target, angle, turns)                                             \
  do {                                                                             \
    word far = 0;                                                                  \
    REDUCE(| : far, i, n) {                                                        \
      real present = angle;                                                        \
      far |= -(word)(r_abs(present) >= S(FAR_ANGLE));                              \
      target = shifted_sine(present, turns);                                       \
    }                                                                              \
    if (__builtin_expect(far, 0)) LOOP(i, n) target = far_sine(angle, target, turns); \
  } while (0)
#endif
