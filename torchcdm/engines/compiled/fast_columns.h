/* Columns that decay too fast for an implicit step. engines/fast_columns.py explains the rules. */

#if RELEASES
#define GOVERNABLE (NK - LAST_FROM_TRACE)

/* Take the released columns out of the error of an attempt from y to z, and note the unresolved. */
INLINE void overlook_released(const Job *job, Member *m, const real *y, const real *z, real *error) {
  const double resolved = fmax(job->rtol, RESOLVED_ERROR / job->averaging_slack);
  MEMBERS(l) m[l].unresolved = 0;
  LOOP(j, NK) {
    const count column = NX + j * NV;
    const real length = larger(max_norm(y + column, NV), max_norm(z + column, NV));
    const real size = max_norm(error + column, NV) + nan_unless_finite(error + column, NV);
    real is_released = S(0);
    MEMBERS(l) {
      if (j < GOVERNABLE - m[l].released) continue;
      LANE(is_released, l) = 1;
      const int is_resolved = LANE(size, l) <= resolved * LANE(length, l);
      if (!is_resolved && !m[l].unresolved && j < GOVERNABLE) m[l].unresolved = GOVERNABLE - j;
    }
    /* The product keeps a NaN, which rejects the step. */
    EACH(i, NV) error[column + i] *= S(1) - is_released;
  }
}

/* After a step, count the columns that it did not resolve, and choose those of the next. */
INLINE void review_columns(const Job *job, Member *member) {
  double *logs = job->growth + member->index * GROWTH, *lost = logs + NK;
  SPREAD(j, member->unresolved) lost[GOVERNABLE - 1 - j] += 1;
  const double allowance = FREE_DECAY + DECAY_PER_INTERVAL * member->now.time / fabs(job->interval.span);
  count governing = 0;
  while (governing < GOVERNABLE && !lost[governing] && logs[governing] > -allowance) governing++;
  member->released = GOVERNABLE - governing;
}
#else
#define overlook_released(...) (void)0
#define review_columns(...) (void)0
#endif
