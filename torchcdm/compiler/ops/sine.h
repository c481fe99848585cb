/* Sines and cosines: a series for angles of ordinary size, and libm for the far ones. */

#define TWO_OVER_PI S(0.6366197723675814)

/* π/2 in three parts. */
#define QUARTER_TURN_HIGH S(BY_PRECISION(0x1.921fb544p+0, 0x1.92p+0))
#define QUARTER_TURN_MIDDLE S(BY_PRECISION(0x1.0b4611a6p-34, 0x1.fb4p-12))
#define QUARTER_TURN_LOW S(BY_PRECISION(0x1.3198a2e037073p-69, 0x1.4442d2p-24))

/* Below this, subtracting k·π/2 in three parts loses no digits. Without fused multiply-adds, the
 * products of k with the first two parts must be exact by themselves. */
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
#define FAR_ANGLE BY_PRECISION(0x1p40, 0x1p20)
#else
#define FAR_ANGLE BY_PRECISION(0x1p20, 0x1p13)
#endif

/* sin(a + turns·π/2), for |a| < FAR_ANGLE. */
INLINE real near_sine(real a, int turns) {
  real rounded = a * TWO_OVER_PI + ROUNDER;
  real k = rounded - ROUNDER;
  real r = ((a - k * QUARTER_TURN_HIGH) - k * QUARTER_TURN_MIDDLE) - k * QUARTER_TURN_LOW;
  real z = -r * r;
  real sine = r + r * z * series(z, 3, BY_PRECISION(17, 11));
  real cosine = series(z, 0, BY_PRECISION(16, 10));

  bits quadrant = as_bits(rounded) + turns;
  bits is_odd = -(quadrant & 1);
  bits is_negative = -((quadrant >> 1) & 1);
  bits size = (is_odd & as_bits(cosine)) | (~is_odd & as_bits(sine));
  return as_real(size ^ (is_negative & SIGN_BIT));
}

/* libm for the far lanes. The others keep `near`, so no member's bits depend on its neighbours. */
static __attribute__((noinline, unused, cold, const)) real far_sine(real a, real near, int turns) {
  MEMBERS(l) {
    if (LANE(r_abs(a), l) >= (scalar)FAR_ANGLE)
      LANE(near, l) = turns ? LIBM(cos)(LANE(a, l)) : LIBM(sin)(LANE(a, l));
  }
  return near;
}

/* SINES sets result = sin(angle + turns·π/2), for each i < n. */
#if SMALL
INLINE int has_far_lane(real a) {
#if LANES > 1 && VECTOR_BYTES == 32 && defined(__AVX__)
  typedef float Floats __attribute__((vector_size(32)));
  return __builtin_ia32_movmskps256((Floats)(r_abs(a) >= S(FAR_ANGLE)));
#else
  return any(r_le(S(FAR_ANGLE), r_abs(a)));
#endif
}

INLINE real sine(real a, int turns) {
  real near = near_sine(a, turns);
  return __builtin_expect(has_far_lane(a), 0) ? far_sine(a, near, turns) : near;
}

#define SINES(n, result, angle, turns) EACH(i, n) result = sine(angle, turns)
#else
/* A loop that may call libm does not vectorise. So note whether any angle is far, and then mend. */
#define SINES(n, result, angle, turns)                      \
  do {                                                      \
    word any_far = 0;                                       \
    REDUCE(| : any_far, i, n) {                             \
      real present = angle;                                 \
      any_far |= -(word)(r_abs(present) >= S(FAR_ANGLE));   \
      result = near_sine(present, turns);                   \
    }                                                       \
    if (__builtin_expect(any_far, 0))                       \
      LOOP(i, n) result = far_sine(angle, result, turns);   \
  } while (0)
#endif
