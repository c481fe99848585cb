/* An implicit step. methods/radau.py explains it, and stages.py writes its tables.
 *
 * The packed state is a number of blocks of NX entries, and then its sums. The state and the
 * columns have the same Jacobian, so one factorisation serves every block. */

#define BLOCKS ((NX + OWN_FRAME) / NX)
#define UNKNOWN(stage) SLOPE(1 + (stage))
#define STEP_ERROR SLOPE(1 + NODES)

INLINE real error_ratio(const real *y, const real *z, const real *error, real rtol, real atol);

/* A, column by column. Newton's iteration can do without an entry that is not finite. */
INLINE void form_jacobian(Constants c, real t, const real *x, real *jacobian, real *work) {
  ARRAY(axes, AXES * NV);
  ARRAY(images, AXES * NV);
  for (count first = 0; first < NX; first += AXES) {
    LOOP(j, AXES) EACH(i, NV) axes[j * NV + i] = S(i == first + j);
    apply_jacobian(c.pool, c.tables, &t, x, axes, c.own, images, work);
    LOOP(j, AXES) if (first + j < NX) EACH(i, NX) {
      const real value = images[j * NV + i];
      jacobian[(first + j) * NX + i] = r_where(r_eq(S(0) * value, S(0)), value, S(0));
    }
  }
}

/* f(y + hU) − DU, at each stage. */
INLINE void find_residuals(Constants c, StepTimes t, real h, const real *y, const real *k,
                           real *point, real *residuals, real *work) {
  const scalar nodes[NODES] = RADAU_NODES, slopes[NODES][NODES] = RADAU_SLOPES;
  ROLLED for (count stage = 0; stage < NODES; stage++) {
    real *residual = residuals + stage * SLOPE_SIZE;
    ALL(i) point[i] = y[i] + h * UNKNOWN(stage)[i];
    derive(c, stage == NODES - 1 ? t.last : t.start + h * S(nodes[stage]), point, residual, work);
    LOOP(other, NODES) ALL(i) residual[i] -= S(slopes[stage][other]) * UNKNOWN(other)[i];
  }
}

/* Newton's changes of the unknowns, for one block. It begins at these residuals and changes. */
INLINE void solve_block(const real *factors, const real *residuals, real *changes, real *work) {
  const scalar vectors[NODES][SHIFTS][2] = RADAU_VECTORS, covectors[SHIFTS][NODES][2] = RADAU_COVECTORS;
  ARRAY(side, COMPLEX_SIZE);
  ARRAY(solution, COMPLEX_SIZE);
  LOOP(stage, NODES) EACH(i, NX) changes[stage * SIZE + i] = S(0);
  LOOP(mode, SHIFTS) {
    EACH(i, COMPLEX_SIZE) side[i] = S(0);
    LOOP(stage, NODES) EACH(i, NX) {
      side[i] += S(covectors[mode][stage][0]) * residuals[stage * SLOPE_SIZE + i];
      side[NX + i] += S(covectors[mode][stage][1]) * residuals[stage * SLOPE_SIZE + i];
    }
    solve_shifted(factors + mode * FACTORS, side, solution);
    LOOP(stage, NODES) EACH(i, NX) {
      const Complex weight = {S(vectors[stage][mode][0]), S(vectors[stage][mode][1])};
      changes[stage * SIZE + i] += times(weight, entry(solution, i)).re;
    }
  }
}

/* Nothing depends on the sums, so their changes are those for A = 0. */
INLINE void find_changes(const real *factors, const real *residuals, real *changes, real *work) {
  const scalar butcher[NODES][NODES] = RADAU_BUTCHER;
  ROLLED for (count block = 0; block < BLOCKS; block++)
    solve_block(factors, residuals + block * NX, changes + block * NX, work);
  LOOP(stage, NODES) SPREAD(i, SUMS) {
    const count place = SIZE - SUMS + i;
    real change = S(0);
    LOOP(other, NODES) change += S(butcher[stage][other]) * residuals[other * SLOPE_SIZE + place];
    changes[stage * SIZE + place] = change;
  }
}

/* How large a change of the state from y to z is beside the tolerance. */
INLINE real change_ratio(const Job *job, const real *y, const real *z, const real *change) {
  const real size = larger(max_norm(y, NX), max_norm(z, NX));
  const real atol = S(job->atol + TINY) + S(job->rtol * SHARE_OF_LARGEST + ROUND_OFF_UNITS * EPS) * size;
  return error_ratio(y, z, change, S(job->rtol), atol);
}

/* Find the unknowns, and the end z. If that fails, their last changes stay in STEP_ERROR. */
INLINE void iterate(Constants c, StepTimes t, real h, const real *factors, const real *y, real *k,
                    real *z, real *work) {
  ARRAY(residuals, NODES * SLOPE_SIZE);
  ARRAY(changes, NODES * SIZE);
  ARRAY(moved, SIZE);
  LOOP(stage, NODES) ALL(i) UNKNOWN(stage)[i] = S(0);
  ALL(i) STEP_ERROR[i] = S(0);

  real is_open = r_ne(h, S(0)), last_ratio = S(0);
  for (int done = 1; done <= MOST_ITERATIONS && any(is_open); done++) {
    find_residuals(c, t, h, y, k, z, residuals, work);
    find_changes(factors, residuals, changes, work);
    ALL(i) {
      real largest = S(0);
      LOOP(stage, NODES) {
        const real change = r_where(is_open, changes[stage * SIZE + i], S(0));
        UNKNOWN(stage)[i] += change;
        largest = r_maximum(r_abs(change), largest);
      }
      STEP_ERROR[i] = r_where(is_open, largest, STEP_ERROR[i]);
      moved[i] = h * largest;
      z[i] = y[i] + h * UNKNOWN(NODES - 1)[i];
    }
    if (LAST_FROM_TRACE) EACH(i, NV) moved[NX + FRAME - NV + i] = S(0);
    const real ratio = change_ratio(c.job, y, z, moved);
    const real has_converged = is_open * r_le(ratio, S(NEWTON_SHARE));
    ALL(i) STEP_ERROR[i] = r_where(has_converged, S(0), STEP_ERROR[i]);
    is_open *= r_lt(S(NEWTON_SHARE), ratio);
    if (done >= FEWEST_TO_STAGNATE) is_open *= r_lt(ratio, last_ratio);
    last_ratio = ratio;
  }
  ALL(i) z[i] = y[i] + h * UNKNOWN(NODES - 1)[i];
}

/* The estimate is (σ − hA)⁻¹(f − u′) at the start, for the real σ. Add it to STEP_ERROR. */
INLINE void add_truncation_error(const Job *job, const real *factors, real *k, real *work) {
  const scalar curve[NODES][NODES] = RADAU_CURVE, shifts[SHIFTS][2] = RADAU_SHIFTS;
  ARRAY(defect, SIZE);
  ARRAY(side, COMPLEX_SIZE);
  ARRAY(solution, COMPLEX_SIZE);
  ALL(i) defect[i] = SLOPE(0)[i];
  LOOP(stage, NODES) ALL(i) defect[i] -= S(curve[0][stage]) * UNKNOWN(stage)[i];
  ROLLED for (count block = 0; block < BLOCKS; block++) {
    EACH(i, NX) side[i] = defect[block * NX + i], side[NX + i] = S(0);
    solve_shifted(factors, side, solution);
    EACH(i, NX) defect[block * NX + i] = solution[i];
  }
  SPREAD(i, SUMS) defect[SIZE - SUMS + i] /= S(shifts[0][0]);

  EACH(i, NX) {
    real highest = S(0);
    LOOP(stage, NODES) highest += S(curve[NODES - 1][stage]) * UNKNOWN(stage)[i];
    defect[i] = r_maximum(r_abs(defect[i]), S(job->curve_error_share) * r_abs(highest));
  }
  EACH(i, SIZE - NX) defect[NX + i] /= S(job->averaging_slack);
  ALL(i) STEP_ERROR[i] = S(UNSOLVED_WEIGHT) * STEP_ERROR[i] + r_abs(defect[i]);
}

NEVER_INLINED void take_stages(Constants c, StepTimes t, real h, const real *y, real *k, real *z,
                               real *next, real *work) {
  const scalar shifts[SHIFTS][2] = RADAU_SHIFTS;
  ARRAY(jacobian, NX * NX);
  ARRAY(factors, SHIFTS * FACTORS);
  form_jacobian(c, t.first, y, jacobian, work);
  LOOP(mode, SHIFTS) {
    const Complex shift = {S(shifts[mode][0]), S(shifts[mode][1])};
    factor_shifted(shift, h, jacobian, factors + mode * FACTORS);
  }
  iterate(c, t, h, factors, y, k, next, work);
  add_truncation_error(c.job, factors, k, work);
}
