/* exp, expm1 and tanh, to a few units in the last place. NaN and infinity act as in torch. */

#define LOG2_E S(1.4426950408889634)
#define EXP_RANGE S(BY_PRECISION(760, 110)) /* Beyond ± this, exp is infinite or zero. */
#define ONE_IS_LOST S(40)                   /* Beyond this, eᵃ ± 1 rounds to eᵃ. */

INLINE real within(real a, real bound) { return larger(-bound, smaller(bound, a)); }

/* With a = k·ln 2 + r, returns eʳ − 1. */
INLINE real reduced_expm1(real a, real *k) {
  *k = nearest_integer(a * LOG2_E);
  real r = (a - *k * LN2_HIGH) - *k * LN2_LOW;
  real square = r * r;
  real even = series(square, 2, BY_PRECISION(12, 6));
  real odd = series(square, 3, BY_PRECISION(13, 7));
  return r + square * (even + r * odd);
}

INLINE real r_exp(real a) {
  real k;
  real rest = reduced_expm1(within(a, EXP_RANGE), &k);
  real half = nearest_integer(k * S(0.5)); /* Two factors, so that each is a normal number. */
  return (rest + S(1)) * two_to(half) * two_to(k - half);
}

/* For |a| up to ONE_IS_LOST. */
INLINE real moderate_expm1(real a) {
  real k;
  real rest = reduced_expm1(a, &k);
  real scale = two_to(k);
  return scale * rest + (scale - S(1));
}

INLINE real r_expm1(real a) {
  real moderate = moderate_expm1(within(a, ONE_IS_LOST));
  real large = r_exp(a);
  return CHOOSE(a > ONE_IS_LOST, large, moderate);
}

INLINE real r_tanh(real a) {
  real e = moderate_expm1(smaller(ONE_IS_LOST, S(2) * r_abs(a)));
  real size = e / (e + S(2));
  return as_real(as_bits(size) | (as_bits(a) & SIGN_BIT));
}
