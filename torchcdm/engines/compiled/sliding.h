/* The steps of a map that puts SHIFT new entries before its state, and before each column.
 *
 * The packed state is a window on a longer array, and slides back by SHIFT in each step. The new
 * entries of a column then take the place of the oldest of the column before it. So a step costs
 * the same, however long the state is. */

/* When the window has slid this far, it is copied to where it began, which it does not overlap. */
#define SLIDE ((SIZE / SHIFT + 1) * SHIFT)

CALLED void take_steps(const Job *job, Team *team, Member *m, Constants c, real *RESTRICT state,
                       real *RESTRICT unused_slope, count steps, Tape *tape, real *work) {
  const double step = job->interval.span / (double)job->interval.steps;
  ARRAY(track, SLIDE + SIZE);
  ARRAY(fresh, NEW_ENTRIES);
  count start = SLIDE;
  ALL(i) track[start + i] = state[i];

  LOOP(taken, steps) {
    if (start == 0) {
      ALL(i) track[SLIDE + i] = track[i];
      start = SLIDE;
    }
    load_inputs(job, m, taken, c.own);
    find_new_entries(c, times_of_step(job, m, taken, step).first, track + start, fresh, work);
    start -= SHIFT;
    LOOP(j, 1 + OWN_COLUMNS) SPREAD(i, SHIFT) track[start + j * NX + i] = fresh[j * SHIFT + i];
  }

  ALL(i) state[i] = track[start + i];
  MEMBERS(l) m[l].now.steps += steps;
}
