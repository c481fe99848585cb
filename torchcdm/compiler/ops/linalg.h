/* Factorisations and solves of n×n matrices, stored row by row. Each member has its own pivots, so
 * rows are exchanged by choosing. A singular matrix gives numbers that are not finite. */

/* Exchange row j with the row that each member's pivot names, counting from 1 as LAPACK does. */
INLINE void exchange_rows(real *a, count j, real pivot, count n, count width) {
  for (count i = j + 1; i < n; i++) {
    const real is_pivot = r_eq(pivot, S(i + 1));
    if (!any(is_pivot)) continue;
    LOOP(p, width) {
      const real upper = a[j * width + p], lower = a[i * width + p];
      a[j * width + p] = r_where(is_pivot, lower, upper);
      a[i * width + p] = r_where(is_pivot, upper, lower);
    }
  }
}

/* PA = LU by Gaussian elimination. The result for each matrix is L and U, and then n pivots. */
INLINE void lu_factor(real *result, const real *matrices, count batch, count n) {
  LOOP(b, batch) {
    real *a = result + b * (n * n + n), *pivots = a + n * n;
    LOOP(i, n * n) a[i] = matrices[b * n * n + i];
    LOOP(j, n) {
      real largest = r_abs(a[j * n + j]);
      pivots[j] = S(j + 1);
      for (count i = j + 1; i < n; i++) {
        const real size = r_abs(a[i * n + j]);
        pivots[j] = r_where(r_lt(largest, size), S(i + 1), pivots[j]);
        largest = larger(size, largest);
      }
      exchange_rows(a, j, pivots[j], n, n);
      const real inverse = r_where(largest, S(1) / a[j * n + j], S(0));
      for (count i = j + 1; i < n; i++) {
        const real factor = a[i * n + j] *= inverse;
        for (count p = j + 1; p < n; p++) a[i * n + p] -= factor * a[j * n + p];
      }
    }
  }
}

/* Apply the exchanges of a factorisation to the rows of (n, width) matrices, or undo them. */
INLINE void permute_rows(real *result, const real *matrices, const real *pivots, count batch,
                         count n, count width, int undo) {
  LOOP(i, batch * n * width) result[i] = matrices[i];
  LOOP(b, batch) LOOP(turn, n) {
    const count j = undo ? n - 1 - turn : turn;
    exchange_rows(result + b * n * width, j, pivots[b * n + j], n, width);
  }
}

/* Solve LX = B by substitution, for B (n, width). The inverse of L's diagonal stands in its place. */
INLINE void substitute(real *result, const real *triangles, const real *sides, count batch,
                       count n, count width) {
  LOOP(b, batch) {
    const real *lower = triangles + b * n * n;
    real *x = result + b * n * width;
    LOOP(i, n) LOOP(p, width) {
      real rest = sides[(b * n + i) * width + p];
      LOOP(j, i) rest -= lower[i * n + j] * x[j * width + p];
      x[i * width + p] = rest * lower[i * n + i];
    }
  }
}

/* A = LLᵀ, from A's lower triangle. The entries above L's diagonal are not set. */
INLINE void cholesky(real *result, const real *matrices, count batch, count n) {
  LOOP(b, batch) {
    real *lower = result + b * n * n;
    LOOP(i, n) LOOP(j, i + 1) {
      real rest = matrices[(b * n + i) * n + j];
      LOOP(p, j) rest -= lower[i * n + p] * lower[j * n + p];
      lower[i * n + j] = i == j ? r_sqrt(rest) : rest / lower[j * n + j];
    }
  }
}
