/* Orthonormalise a frame, which is stored column by column. engines/factoring.py has the constants. */

/* Remove from v its parts along the first j columns of q, and note their sizes in r. */
INLINE void project_out(const real *RESTRICT q, count j, real *RESTRICT v, real *RESTRICT r) {
  LOOP(p, j) {
    const real part = dot(q + p * NV, v, NV);
    ONCE r[p] = part;
    EACH(i, NV) v[i] -= part * q[p * NV + i];
  }
}

/* Where column j is lost, make v an arbitrary direction that is orthogonal to the earlier ones. */
INLINE void restart_column(const real *q, count j, real is_lost, real *v, real *work) {
  ARRAY(fresh, NV);
  ARRAY(unused_parts, NK);
  SPREAD(i, NV) fresh[i] = S(LIBM(sin)((scalar)((i + 1) * (i + 1)) * ((scalar)j + 1.5f)));
  project_out(q, j, fresh, unused_parts);
  EACH(i, NV) v[i] = r_where(is_lost, fresh[i], v[i]);
}

/* q ← Q of q = QR, by modified Gram–Schmidt. Returns the distortion, or NaN if q is not finite. */
INLINE real factor(real *RESTRICT q, real *RESTRICT r, real *RESTRICT logs, real *RESTRICT lost,
                   real *work) {
  ARRAY(v, NV);
  real distortion = S(1), nan_if_broken = S(0);
  LOOP(j, NK) {
    EACH(i, NV) v[i] = q[j * NV + i];
    const real length = r_sqrt(dot(v, v, NV));
    project_out(q, j, v, r + j * NK);
    const real independent = r_sqrt(dot(v, v, NV));

    real norm = independent;
    const real is_lost = r_le(independent, S(LOST_UNITS * EPS) * length);
    if (any(is_lost)) {
      restart_column(q, j, is_lost, v, work);
      norm = r_where(is_lost, r_sqrt(dot(v, v, NV)), norm);
    }
    const real inverse = S(1) / norm;
    EACH(i, NV) q[j * NV + i] = v[i] * inverse;
    ONCE {
      r[j * NK + j] = independent;
      lost[j] = is_lost;
      logs[j] = r_log(r_where(is_lost, S(EPS) * length, independent));
    }

    const real root_of_growth = r_sqrt(r_sqrt(larger(independent, inverse)));
    const real own_distortion = larger(length * inverse, root_of_growth);
    distortion = larger(r_where(is_lost, S(1 / TINY), own_distortion), distortion);
    nan_if_broken += S(0) * length;
  }
  return distortion + nan_if_broken;
}

/* C ← RC, with its columns scaled back to unit length, and the logarithms of those scales. */
INLINE void carry_coefficients(const real *r, const real *before, real *after, real *scales) {
  LOOP(column, NC) {
    real *c = after + column * NK;
    SPREAD(i, NK) c[i] = S(0);
    LOOP(j, NK) SPREAD(i, j + 1) c[i] += r[j * NK + i] * before[column * NK + j];
    const real length = r_sqrt(dot(c, c, NK));
    const real inverse = S(1) / r_where(length, length, S(1));
    SPREAD(i, NK) c[i] *= inverse;
    ONCE scales[column] = r_log(length);
  }
}

/* q ← the nearest orthonormal frame, by Newton–Schulz iteration: q ← q(3I − qᵀq)/2.
 * Returns 1, or NaN if q is not finite. */
INLINE real polish(real *RESTRICT q, real *RESTRICT gram, real *work) {
  /* A round squares the gap, so one that begins below this ends at round-off. */
  const real last_gap = S(sqrt((double)EPS) / 8);
  ARRAY(next, FRAME);
  real is_rough = S(1);
  for (int round = 0; round < MOST_POLISHING_ROUNDS && any(is_rough); round++) {
    real eigenvalue_bound = S(0), gap = S(0);
    LOOP(i, NK) {
      real row_sum = S(0);
      LOOP(j, NK) {
        const real entry = dot(q + i * NV, q + j * NV, NV);
        ONCE gram[i * NK + j] = entry;
        row_sum += r_abs(entry);
        gap = larger(r_abs(entry - S(i == j)), gap);
      }
      eigenvalue_bound = larger(row_sum, eigenvalue_bound);
    }
    const real is_large = r_lt(S(LARGEST_UNSCALED_GRAM), eigenvalue_bound);
    const real scale = r_where(is_large, S(1) / eigenvalue_bound, S(1));
    const real root_of_scale = r_sqrt(scale);

    EACH(i, FRAME) next[i] = S(0);
    LOOP(i, NK) LOOP(j, NK) {
      const real weight = (S(1.5f * (i == j)) - S(0.5) * scale * gram[i * NK + j]) * root_of_scale;
      EACH(p, NV) next[i * NV + p] += weight * q[j * NV + p];
    }
    EACH(i, FRAME) q[i] = r_where(is_rough, next[i], q[i]);
    is_rough *= r_lt(last_gap, gap);
  }
  return S(1) + nan_unless_finite(q, FRAME);
}
