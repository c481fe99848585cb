/* log and log1p, to a few units in the last place. NaN and infinity act as in torch. */

#define SQRT_HALF S(0.7071067811865476)
#define SUBNORMAL_SHIFT S(64) /* Times 2 to this power, every subnormal number is normal. */

/* With a = 2ᵏm and m near 1, ln m = 2 artanh u, where u = (m − 1)/(m + 1). */
INLINE real r_log(real a) {
  real shift = CHOOSE(a < S(TINY), SUBNORMAL_SHIFT, S(0));
  bits pattern = as_bits(r_abs(a) * two_to(shift));
  bits exponent = (pattern - as_bits(SQRT_HALF)) >> MANTISSA_BITS;
  real m = as_real(pattern - exponent * ((word)1 << MANTISSA_BITS));
  real k = (as_real(exponent + as_bits(ROUNDER)) - ROUNDER) - shift;

  real u = (m - S(1)) / (m + S(1));
  real square = u * u;
  real tail = S(0);
  UNROLL for (int j = BY_PRECISION(21, 9); j > 1; j -= 2) tail = (tail + S(2. / j)) * square;
  real ordinary = k * LN2_HIGH + (S(2) * u + (u * tail + k * LN2_LOW));

  real special = CHOOSE(a == S(0), S(-INFINITY), CHOOSE(a < S(0), S(NAN), a));
  return CHOOSE((a > S(0)) & (a < S(INFINITY)), ordinary, special);
}

INLINE real r_log1p(real a) {
  real sum = S(1) + a;
  real lost_in_sum = (a - (sum - S(1))) / sum;
  return r_log(sum) + CHOOSE(lost_in_sum == lost_in_sum, lost_in_sum, S(0));
}
