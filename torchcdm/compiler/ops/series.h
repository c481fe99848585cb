/* The host's libm does not vectorise, so the common functions are written without branches: reduce
 * the argument, sum a Taylor series, and build the result from its bits. These are their tools. */

#define MANTISSA_BITS BY_PRECISION(52, 23)
#define EXPONENT_BIAS BY_PRECISION(1023, 127)
#define SIGN_BIT (as_bits(S(-0.0)))

/* Adding this rounds a moderate number to an integer, which the low bits of the sum then hold. */
#define ROUNDER S(1.5 / EPS)

/* ln 2 in two parts. The first is so short that its product with an exponent is exact. */
#define LN2_HIGH S(BY_PRECISION(0x1.62e42feep-1, 0x1.62ep-1))
#define LN2_LOW S(BY_PRECISION(0x1.a39ef35793c76p-33, 0x1.0bfbe8p-15))

typedef union {
  real value;
  bits pattern;
} Representation;

INLINE bits as_bits(real a) { return (Representation){.value = a}.pattern; }
INLINE real as_real(bits a) { return (Representation){.pattern = a}.value; }
INLINE real nearest_integer(real a) { return (a + ROUNDER) - ROUNDER; }

/* 2ᵏ, for a whole k that gives a normal number. */
INLINE real two_to(real k) {
  bits exponent = as_bits(k + ROUNDER) - as_bits(ROUNDER);
  return as_real((exponent + EXPONENT_BIAS) << MANTISSA_BITS);
}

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
