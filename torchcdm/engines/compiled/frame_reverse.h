/* The reverse passes of frame.h. */

/* Richardson's iteration gains a digit in each round where the frame was nearly orthonormal. */
#define MOST_LYAPUNOV_ROUNDS 400

/* From C̄′ and the cotangents of the logarithms of the scales, C̄ in the place of C̄′, and R̄. */
INLINE void reverse_coefficients(const real *r, const real *before, const real *scales_bar,
                                 real *c_bar, real *r_bar, real *work) {
  ARRAY(after, NK);
  ARRAY(u_bar, NK);
  LOOP(column, NC) {
    const real *c = before + column * NK;
    real *bar = c_bar + column * NK;
    LOOP(i, NK) after[i] = S(0);
    LOOP(j, NK) LOOP(i, j + 1) after[i] += r[j * NK + i] * c[j];
    const real length = r_sqrt(dot(after, after, NK));
    const real inverse = r_where(length, S(1) / length, S(0));
    LOOP(i, NK) after[i] *= inverse;
    const real along = scales_bar[column] - dot(after, bar, NK);
    LOOP(i, NK) u_bar[i] = (bar[i] + along * after[i]) * inverse;
    LOOP(j, NK) {
      bar[j] = S(0);
      LOOP(i, j + 1) {
        bar[j] += r[j * NK + i] * u_bar[i];
        r_bar[j * NK + i] += u_bar[i] * c[j];
      }
    }
  }
}

/* Gram–Schmidt backwards: V̄ in the place of Q̄. A lost column passes nothing back through itself. */
INLINE void reverse_factor(const real *q, const real *r, const real *lost, const real *logs_bar,
                           const real *r_bar, real *RESTRICT bar, real *work) {
  ARRAY(v, NV);
  for (count j = NK - 1; j >= 0; j--) {
    const real *column = q + j * NV;
    real *v_bar = bar + j * NV;
    const real diagonal = r[j * NK + j];
    const real inverse = r_where(lost[j], S(0), S(1) / diagonal);
    const real diagonal_bar = r_where(lost[j], S(0), r_bar[j * NK + j]);
    const real along = (logs_bar[j] - dot(column, v_bar, NV)) * inverse + diagonal_bar;
    EACH(i, NV) {
      v_bar[i] = v_bar[i] * inverse + along * column[i];
      v[i] = diagonal * column[i];
    }
    for (count p = j - 1; p >= 0; p--) {
      const real *earlier = q + p * NV;
      const real part = r[j * NK + p];
      const real part_bar = r_bar[j * NK + p] - dot(earlier, v_bar, NV);
      EACH(i, NV) {
        v[i] += part * earlier[i];
        bar[p * NV + i] += part_bar * v[i] - part * v_bar[i];
        v_bar[i] += part_bar * earlier[i];
      }
    }
  }
}

/* X, such that PX + XP = B, for a positive definite P. */
CALLED void solve_lyapunov(const real *p, const real *b, real *x, real *work) {
  ARRAY(residual, NK * NK);
  real bound = S(0);
  LOOP(i, NK) {
    real row_sum = S(0);
    LOOP(j, NK) row_sum += r_abs(p[i * NK + j]);
    bound = larger(row_sum, bound);
  }
  LOOP(i, NK * NK) x[i] = S(0);
  const real tolerance = S(4 * EPS) * max_norm(b, NK * NK);
  real is_rough = S(1);
  for (int round = 0; round < MOST_LYAPUNOV_ROUNDS && any(is_rough); round++) {
    LOOP(i, NK) LOOP(j, NK) {
      real rest = b[i * NK + j];
      LOOP(m, NK) rest -= p[i * NK + m] * x[m * NK + j] + x[i * NK + m] * p[m * NK + j];
      residual[i * NK + j] = rest;
    }
    LOOP(i, NK * NK) x[i] += r_where(is_rough, residual[i] / (S(2) * bound), S(0));
    is_rough *= r_lt(tolerance, max_norm(residual, NK * NK));
  }
}

/* For the polar form V = QP: V̄ = QX + (I − QQᵀ)Q̄P⁻¹, where PX + XP = QᵀQ̄ − Q̄ᵀQ. */
INLINE void reverse_polish(const real *q, const real *v, real *RESTRICT bar, real *work) {
  ARRAY(p, NK * NK);
  ARRAY(overlap, NK * NK);
  ARRAY(side, NK * NK);
  ARRAY(x, NK * NK);
  ARRAY(inverse, NK * NK);
  ARRAY(across, FRAME);
  LOOP(i, NK) LOOP(j, NK) {
    p[i * NK + j] = dot(q + i * NV, v + j * NV, NV);
    overlap[i * NK + j] = dot(q + i * NV, bar + j * NV, NV);
  }
  LOOP(i, NK) LOOP(j, NK) side[i * NK + j] = overlap[i * NK + j] - overlap[j * NK + i];
  solve_lyapunov(p, side, x, work);
  LOOP(i, NK) LOOP(j, NK) side[i * NK + j] = S(2 * (i == j));
  solve_lyapunov(p, side, inverse, work);

  EACH(i, FRAME) across[i] = bar[i];
  LOOP(j, NK) LOOP(i, NK) EACH(n, NV) across[j * NV + n] -= q[i * NV + n] * overlap[i * NK + j];
  EACH(i, FRAME) bar[i] = S(0);
  LOOP(j, NK) LOOP(i, NK) EACH(n, NV)
    bar[j * NV + n] += q[i * NV + n] * x[i * NK + j] + across[i * NV + n] * inverse[i * NK + j];
}
