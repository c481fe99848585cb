/* Solves with σ − hA, for a complex σ. Matrices are stored column by column. */

typedef struct {
  real re, im;
} Complex;

INLINE Complex times(Complex a, Complex b) {
  const Complex product = {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
  return product;
}

INLINE Complex reciprocal(Complex a) {
  const real scale = S(1) / (a.re * a.re + a.im * a.im);
  const Complex inverse = {a.re * scale, -a.im * scale};
  return inverse;
}

/* A complex vector is its NX real parts, followed by its imaginary parts. */
#define COMPLEX_SIZE (2 * NX)

INLINE Complex entry(const real *v, count i) {
  const Complex value = {v[i], v[NX + i]};
  return value;
}

INLINE void set_entry(real *v, count i, Complex value) {
  v[i] = value.re;
  v[NX + i] = value.im;
}

/* v ← v − factor·column, in the rows from `first` up to `end`. */
INLINE void subtract_multiple(real *RESTRICT v, Complex factor, const real *RESTRICT column,
                              count first, count end) {
  EACH(i, end - first) {
    const Complex term = times(factor, entry(column, first + i));
    v[first + i] -= term.re;
    v[NX + first + i] -= term.im;
  }
}

/* A factorisation holds the columns of L and U, with the inverses of U's diagonal. One more vector
 * follows, of the numbers of the rows in their new order. So exchanges apply to it too. */
#define ROW_NUMBERS (NX * COMPLEX_SIZE)
#define FACTORS (ROW_NUMBERS + NX)

/* For the member in lane l, bring the largest entry that is left of column j onto the diagonal. */
INLINE void choose_pivot(real *factors, count j, int l) {
  const real *column = factors + j * COMPLEX_SIZE;
  count pivot = j;
  scalar largest = 0;
  for (count i = j; i < NX; i++) {
    const scalar size = LIBM(fabs)(LANE(column[i], l)) + LIBM(fabs)(LANE(column[NX + i], l));
    if (size > largest) pivot = i, largest = size;
  }
  if (pivot != j) SPREAD(part, FACTORS / NX) {
    real *rows = factors + part * NX;
    const scalar upper = LANE(rows[j], l);
    LANE(rows[j], l) = LANE(rows[pivot], l);
    LANE(rows[pivot], l) = upper;
  }
}

/* P(σ − hA) = LU, by Gaussian elimination. */
CALLED void factor_shifted(Complex shift, real h, const real *jacobian, real *factors) {
  LOOP(j, NX) EACH(i, NX) {
    const real on_diagonal = S(i == j);
    const Complex value = {on_diagonal * shift.re - h * jacobian[j * NX + i], on_diagonal * shift.im};
    set_entry(factors + j * COMPLEX_SIZE, i, value);
  }
  SPREAD(i, NX) factors[ROW_NUMBERS + i] = S(i);

  LOOP(j, NX) {
    real *column = factors + j * COMPLEX_SIZE;
    MEMBERS(l) choose_pivot(factors, j, l);
    const Complex inverse = reciprocal(entry(column, j));
    ONCE set_entry(column, j, inverse);
    SPREAD(i, NX - j - 1) set_entry(column, j + 1 + i, times(inverse, entry(column, j + 1 + i)));
    for (count later = j + 1; later < NX; later++) {
      real *other = factors + later * COMPLEX_SIZE;
      const Complex factor = entry(other, j);
      if (any(r_abs(factor.re) + r_abs(factor.im))) subtract_multiple(other, factor, column, j + 1, NX);
    }
  }
}

/* x ← (σ − hA)⁻¹b. */
INLINE void solve_shifted(const real *factors, const real *RESTRICT b, real *RESTRICT x) {
  SPREAD(i, NX) MEMBERS(l) {
    const count row = (count)LANE(factors[ROW_NUMBERS + i], l);
    LANE(x[i], l) = LANE(b[row], l);
    LANE(x[NX + i], l) = LANE(b[NX + row], l);
  }
  REPEAT(j, NX) subtract_multiple(x, entry(x, j), factors + j * COMPLEX_SIZE, j + 1, NX);
  REPEAT(turn, NX) {
    const count j = NX - 1 - turn;
    const real *column = factors + j * COMPLEX_SIZE;
    const Complex value = times(entry(x, j), entry(column, j));
    ONCE set_entry(x, j, value);
    subtract_multiple(x, value, column, 0, j);
  }
}
