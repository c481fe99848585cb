/* The control of adaptive steps, for each member alone. methods/control.py explains the constants. */

INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }

/* The error allowed in any component of the state, however small that component is. */
INLINE double absolute_tolerance(const Job *job, const Member *member, double size, double step) {
  const int has_no_scale = member->peak == 0;
  if (has_no_scale && step <= TRUSTED_STEP_FROM_ZERO * fabs(job->interval.span)) return 1 / TINY;
  const double beside_largest = job->rtol * SHARE_OF_LARGEST * size;
  const double round_off = ROUND_OFF_UNITS * EPS * member->peak;
  return job->atol + beside_largest + round_off + TINY;
}

/* The worst ratio of error to tolerance, for a step from y to z. It is NaN if they are not finite. */
INLINE real error_ratio(const real *y, const real *z, const real *error, real rtol, real atol) {
  real worst = S(0);
  MAX_OVER(worst, i, NX) {
    const real size = larger(r_abs(y[i]), r_abs(z[i]));
    worst = larger(r_abs(error[i]) / (rtol * size + atol), worst);
  }
  REPEAT(j, OWN_COLUMNS) {
    const count column = NX + j * NV;
    const real length = larger(max_norm(y + column, NV), max_norm(z + column, NV));
    worst = larger(max_norm(error + column, NV) / (rtol * length), worst);
  }
  for (count i = NX + OWN_FRAME; i < SIZE; i++)
    worst = larger(r_abs(error[i]) / (rtol * (S(1) + larger(r_abs(y[i]), r_abs(z[i])))), worst);
  return worst + nan_unless_finite(error, SIZE) + nan_unless_finite(z, NX);
}

/* Whether a step that changes the field's branch goes back over the last kink at once. */
INLINE int is_chatter(const Member *member, double step, double new_branch) {
  const int is_soon = member->now.time - member->last_kink_time < CHATTER_STEPS * step;
  return is_soon && new_branch == member->branch_before_kink;
}

/* By how much to change the step, so that the next error ratio is a little below 1. */
INLINE double step_factor(double ratio) {
  if (ratio != ratio) return SMALLEST_FACTOR;
  const double factor = SAFETY * powf((float)ratio, -1.0f / ORDER);
  return greater(SMALLEST_FACTOR, lesser(factor, LARGEST_FACTOR));
}

/* Fail a member whose steps have stayed collapsed, or can no longer move its time. */
INLINE void watch_for_collapse(const Job *job, Member *member, double size, int is_finite) {
  const double step = member->next_step, span = fabs(job->interval.span);
  if (step >= COLLAPSED_BESIDE_LONGEST * member->longest_step &&
      step >= COLLAPSED_BESIDE_SPAN * span) {
    member->collapsed_steps = 0;
    member->size_before_collapse = size;
    return;
  }
  const int has_lasted = ++member->collapsed_steps > MOST_COLLAPSED_STEPS;
  const int is_unresolved = step < SHORTEST_STEP * greater(member->now.time, FIRST_STEP * span);
  if (has_lasted || is_unresolved) {
    const int has_grown = size > BLOW_UP_FACTOR * member->size_before_collapse;
    const int blows_up = has_grown && size >= member->peak;
    member->status = blows_up || !is_finite ? DIVERGED : STALLED;
  }
}

/* Accept or reject a member's attempt at a step to the time `end`, and choose its next one. */
INLINE int control_step(const Job *job, Member *member, double step, double end, double ratio,
                        double size) {
  const int is_accepted = ratio <= 1;
  member->now.steps++;
  if (is_accepted) {
    const int is_last = end == fabs(job->interval.span);
    member->now.time = end;
    member->longest_step = greater(step, member->longest_step);
    if (is_last) return 1; /* It was cut short, so it says little about the next. */
  }
  member->next_step = step * step_factor(ratio);
  watch_for_collapse(job, member, size, ratio == ratio);
  return is_accepted;
}
