/* The time loop: take steps, orthonormalise each member when it is due, and sum the growth. */

/* The members as they were at their last factoring. */
typedef struct {
  real *x, *frame, *coefficients;
} Factored;

/* Go on from there, in the lanes where `wanted` holds. */
INLINE void pack(const Team *team, Factored from, real wanted, real *RESTRICT y) {
  const real *own_frame = from.frame + first_own_column(team) * NV;
  EACH(i, NX) y[i] = r_where(wanted, from.x[i], y[i]);
  EACH(i, OWN_FRAME) y[NX + i] = r_where(wanted, own_frame[i], y[NX + i]);
  EACH(i, SUMS) y[NX + OWN_FRAME + i] = r_where(wanted, S(0), y[NX + OWN_FRAME + i]);
}

INLINE count steps_until_due(const Job *job, const Member *member) {
  const count in_period = member->period - (member->now.steps & (member->period - 1));
  const count left = most_steps_left(job, member);
  return left < in_period ? left : in_period;
}

INLINE int is_due(const Job *job, const Member *member) {
  const int has_stepped = member->now.steps > member->factored.steps;
  const int ends_period = (member->now.steps & (member->period - 1)) == 0;
  return is_running(member) && ((has_stepped && ends_period) || has_arrived(job, member));
}

typedef enum { KEEP, RETRY, FAIL } Outcome;

/* What becomes of the steps since a member's last factoring, and how long its next period is. */
INLINE Outcome review_period(const Job *job, Member *member, double distortion, int x_is_finite) {
  const count steps = member->now.steps - member->factored.steps;
  const int can_shorten = !TURNS && member->period > 1 && steps > 0;
  const int frame_is_finite = distortion == distortion;
  if (!x_is_finite || !(frame_is_finite || can_shorten)) return FAIL;

  if (can_shorten && !(distortion <= MOST_DISTORTION)) {
    member->period = member->period > 4 ? member->period / 4 : 1;
    member->now = member->factored;
    member->has_modes = 0;
    return RETRY;
  }

  /* Attempts that were all rejected say nothing about how long a period may be. */
  const int was_whole = steps == member->period && has_moved_since_factoring(member);
  const int could_double = distortion * distortion < AIMED_DISTORTION;
  if (can_shorten && distortion > AIMED_DISTORTION) member->period /= 2;
  else if (!TURNS && was_whole && could_double && member->period < LONGEST_PERIOD)
    member->period *= 2;

  /* A frame that will be handed to the user is factored once more, which makes it exact. */
  const int needs_second_pass = NC && !TURNS && steps > 0;
  member->active = !has_arrived(job, member) || needs_second_pass;
  member->factored = member->now;
  return KEEP;
}

/* Orthonormalise the members that are due. One whose frame was let go too far steps back. */
CALLED void orthonormalise(const Job *job, Team *team, Member *m, real *RESTRICT y, Factored last,
                           Tape *tape, real *work) {
  ARRAY(q, FRAME);
  ARRAY(r, NK * NK);
  ARRAY(coefficients, NK * NC);
  ARRAY(growth, GROWTH);
  collect_frame(team, y + NX, q);
  SPREAD(i, GROWTH - SUMS) growth[i] = S(0);
  SPREAD(i, SUMS) growth[GROWTH - SUMS + i] = y[NX + OWN_FRAME + i];
  const real distortion = TURNS ? polish(q, r, work) : factor(q, r, growth, growth + NK, work);
  if (!TURNS) carry_coefficients(r, last.coefficients, coefficients, growth + 2 * NK);
  const real nan_if_broken = nan_unless_finite(y, NX);

  real kept = S(0), reviewed = S(0);
  MEMBERS(l) {
    if (!is_due(job, m + l)) continue;
    if (RELEASES && has_moved_since_factoring(m + l)) review_columns(job, m + l);
    const Outcome outcome = review_period(job, m + l, LANE(distortion, l), LANE(nan_if_broken, l) == 0);
    if (outcome == FAIL) m[l].status = DIVERGED;
    if (outcome == KEEP && is_leader(team))
      SPREAD(i, GROWTH) job->growth[m[l].index * GROWTH + i] += LANE(growth[i], l);
    LANE(kept, l) = (scalar)(outcome == KEEP);
    LANE(reviewed, l) = 1;
    m[l].slope_is_stale = 1;
  }

  record_factoring(tape, kept, reviewed - kept, q, r, growth + NK, TURNS ? y + NX : last.coefficients);
  EACH(i, NX) last.x[i] = r_where(kept, y[i], last.x[i]);
  EACH(i, FRAME) last.frame[i] = r_where(kept, q[i], last.frame[i]);
  if (!TURNS) SPREAD(i, NK * NC) last.coefficients[i] = r_where(kept, coefficients[i], last.coefficients[i]);
  pack(team, last, reviewed, y);
}

INLINE Member starting_member(const Job *job, count index, int is_spare) {
  const double *control = job->start.control + CONTROL * index;
  Member member = {index};
  member.active = !is_spare && job->start.status[index] == OK;
  member.period = TURNS ? POLISHING_PERIOD : (count)fmin(control[PERIOD], (double)LONGEST_PERIOD);
  member.released = RELEASES ? (int)control[PERIOD] - 1 : 0;
  member.slope_is_stale = 1;
  member.next_step = control[NEXT_STEP] ? control[NEXT_STEP] : FIRST_STEP * fabs(job->interval.span);
  member.longest_step = control[LONGEST_STEP];
  member.peak = member.size_before_collapse = control[PEAK];
  member.branch_before_kink = NOT_A_NUMBER;
  return member;
}

/* The members from `first` on. Spare lanes repeat the first. */
INLINE void load(const Job *job, const Team *team, count first, Member *m, Factored into, real *own) {
  const State *start = &job->start;
  MEMBERS(l) {
    const int is_spare = first + l >= job->members;
    const count index = is_spare ? first : first + l;
    m[l] = starting_member(job, index, is_spare);
    SPREAD(i, NX) LANE(into.x[i], l) = start->x[index * NX + i];
    SPREAD(i, FRAME) LANE(into.frame[i], l) = start->frame[index * FRAME + i];
    SPREAD(i, NK * NC) LANE(into.coefficients[i], l) = start->coefficients[index * NK * NC + i];
    SPREAD(i, NU) LANE(own[i], l) = 0;
    SPREAD(i, NP) LANE(own[NU + i], l) = job->params[index * NP + i];
  }
}

/* A member that has failed gets NaN. */
INLINE void store(const Job *job, count first, const Member *m, Factored from) {
  const State *end = &job->end;
  MEMBERS(l) {
    const count index = first + l;
    if (index >= job->members) break;
    if (NE && job->crossings.first) ONCE job->crossings.counts[index] = m[l].now.crossings;
    ONCE end->status[index] = job->start.status[index] + m[l].status;
    const scalar mark = end->status[index] == OK ? 1 : NOT_A_NUMBER;
    SPREAD(i, NX) end->x[index * NX + i] = mark * LANE(from.x[i], l);
    SPREAD(i, FRAME) end->frame[index * FRAME + i] = mark * LANE(from.frame[i], l);
    SPREAD(i, NK * NC) end->coefficients[index * NK * NC + i] = mark * LANE(from.coefficients[i], l);
    SPREAD(i, GROWTH) job->growth[index * GROWTH + i] *= mark;

    double *control = end->control + CONTROL * index;
    ONCE {
      control[NEXT_STEP] = m[l].next_step;
      control[LONGEST_STEP] = m[l].longest_step;
      control[PERIOD] = (double)(m[l].period + m[l].released);
      control[PEAK] = m[l].peak;
    }
  }
}

/* How many steps all the lanes can take before one is due. It is −1 if none is running. */
INLINE count steps_of_round(const Job *job, const Member *m) {
  count steps = -1;
  MEMBERS(l) {
    if (!is_running(m + l)) continue;
    const count own = steps_until_due(job, m + l);
    if (steps < 0 || own < steps) steps = own;
  }
  return steps;
}

/* Take the members from `first` on through the job's interval. If that has no span, put the
 * derivatives of x and of the frame in their places instead, to be compared with the field's. */
INLINE void run_members(const Job *job, Team *team, count first, real *work) {
  ARRAY(y, SIZE);
  ARRAY(slope, SLOPE_SIZE);
  ARRAY(x, NX);
  ARRAY(frame, FRAME);
  ARRAY(coefficients, NK * NC);
  ARRAY(own, NU + NP + MODES);
  const Constants c = {job->pool, job->tables, own, job};
  const Factored last = {x, frame, coefficients};
  Member m[LANES];
  load(job, team, first, m, last, own);
  resume_if_paused(job, m);
  MEMBERS(l) m[l].has_modes = 0;
  SPREAD(i, MODES) own[NU + NP + i] = S(0);
  ALL(i) y[i] = slope[i] = S(0);
  pack(team, last, S(1), y);

  if (job->interval.span == 0) {
    load_inputs(job, m, 0, own);
    report_events(job, m, c, y, work);
    derive(c, S(job->interval.t), y, slope, work);
    EACH(i, NX) x[i] = slope[i];
    collect_frame(team, slope + NX, frame);
  } else {
    count steps;
    for (count round = 1; (steps = steps_of_round(job, m)) >= 0; round++) {
      if (is_stopped(job, m, fraction_done(job, m), round)) break;
      take_steps(job, team, m, c, y, slope, steps, 0, work);
      orthonormalise(job, team, m, y, last, 0, work);
    }
  }
  if (is_leader(team)) store(job, first, m, last);
  wait_for_team(team);
}
