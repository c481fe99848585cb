/* End a step at its first crossing of an event function. engines/events.py explains the rules. */

#if NE
/* The step of each lane, from and to these times since the start of the interval. */
typedef struct {
  double start[LANES], end[LANES];
  StepTimes t;
  real h;
} Reach;

/* Where the steps have ended. The arrays have an entry for each event function. */
typedef struct {
  real t, h;   /* h is the whole step, before it was cut. */
  real *g;     /* Here. */
  real *rise;  /* Over the whole step, in size. */
  real *noise; /* The round-off of g. */
} Arrival;

/* End the `wanted` members. They take no next step, so its place holds the cause. */
INLINE void stall(Member *m, real wanted, int cause) {
  MEMBERS(l) if (LANE(wanted, l) && m[l].status == OK) {
    m[l].status = STALLED;
    m[l].next_step = -cause;
  }
}

INLINE real clock_at(const Job *job, const double *elapsed) {
  LANEWISE((scalar)(job->interval.t + copysign(elapsed[l], job->interval.span)));
}

/* It is never inlined, so the end of one step and the start of the next give the same bits. */
NEVER_INLINED void evaluate_events(Constants c, real t, const real *x, real *g, real *work) {
  event_functions(c.pool, c.tables, &t, x, 0, c.own, g, work);
  watch_sliding(c, t, x, g, work);
}

INLINE real has_crossed(count event, real before, real after) {
  const int directions[NE] = DIRECTIONS;
  const real rose = r_lt(before, S(0)) * r_le(S(0), after);
  const real fell = r_lt(S(0), before) * r_le(after, S(0));
  const real left = S(directions[event] == FALLS_FROM_ZERO_TOO) * r_eq(before, S(0));
  return S(directions[event] >= 0) * rose + S(directions[event] <= 0) * fell + left * r_lt(after, S(0));
}

/* The round-off of each g, within a step from y to z. */
CALLED void measure_noise(Constants c, const Reach *reach, const real *y, const real *z,
                          real *noise, real *work) {
  ARRAY(x, NX);
  ARRAY(g, NE);
  const real t = reach->t.start + S(NOISE_PLACE) * reach->h;
  EACH(i, NX) x[i] = y[i] + S(NOISE_PLACE) * (z[i] - y[i]);
  evaluate_events(c, t, x, g, work);
  /* The moves differ, so that they do not cancel in a difference of two variables. */
  SPREAD(i, NX) x[i] *= S(1 + NOISE_UNITS * EPS * (i % 2 ? -1 : 1) * (1 + i % 3));
  evaluate_events(c, t * S(1 + NOISE_UNITS * EPS), x, noise, work);
  SPREAD(e, NE) noise[e] = larger(r_abs(noise[e] - g[e]), S(0));
}

/* Raise `bulge` to how far g is from its chord at the share θ of the step, on Hermite's cubic. */
INLINE void measure_bulge(Constants c, const Reach *reach, double theta, const real *y,
                          const real *k, const real *z, const real *before, const real *after,
                          real *bulge, real *work) {
  ARRAY(x, NX);
  ARRAY(g, NE);
  const double rest = 1 - theta;
  EACH(i, NX) {
    const real turn = S(theta * rest * rest) * SLOPE(0)[i] - S(theta * theta * rest) * SLOPE(STAGES)[i];
    x[i] = y[i] + S(theta * theta * (3 - 2 * theta)) * (z[i] - y[i]) + reach->h * turn;
  }
  evaluate_events(c, reach->t.start + S(theta) * reach->h, x, g, work);
  SPREAD(e, NE) {
    const real chord = before[e] + S(theta) * (after[e] - before[e]);
    bulge[e] = larger(r_abs(g[e] - chord), bulge[e]);
  }
}

/* The worst ratio of a bulge to what is allowed. Above 1, the step could hide crossings. */
INLINE real bulge_ratio(Constants c, const Reach *reach, const real *y, const real *k,
                        const real *z, const real *before, const real *after, real *work) {
  ARRAY(bulge, NE);
  ARRAY(margin, NE);
  ARRAY(noise, NE);
  SPREAD(e, NE) bulge[e] = S(0);
  measure_bulge(c, reach, 1.0 / 3, y, k, z, before, after, bulge, work);
  measure_bulge(c, reach, 2.0 / 3, y, k, z, before, after, bulge, work);

  SPREAD(e, NE) {
    const real distance = smaller(r_abs(before[e]), r_abs(after[e]));
    margin[e] = larger(r_abs(after[e] - before[e]), distance) / S(BULGE_FACTOR);
  }
  real is_large = S(0), worst = S(LEAST_BULGE);
  LOOP(e, NE) is_large += r_lt(S(LEAST_BULGE), bulge[e] / margin[e]);
  if (!any(is_large)) return worst;
  measure_noise(c, reach, y, z, noise, work);
  LOOP(e, NE) worst = larger(bulge[e] / larger(margin[e], noise[e] / S(LEAST_BULGE)), worst);
  return worst;
}

/* How far short of the first crossing g is, as a share of its rise. It is negative beyond it. */
INLINE real shortfall(const real *weights, const real *g) {
  real least = S(1 / TINY);
  LOOP(e, NE) least = r_where(weights[e], smaller(weights[e] * g[e], least), least);
  return least;
}

/* Two shares of a step with a crossing between them, and how far each is from the aim. */
typedef struct {
  real low, high, at_low, at_high, was_past;
} Bracket;

/* The Pegasus rule of Dowell and Jarratt: an end that stays twice in a row loses weight. */
INLINE void narrow(Bracket *b, real share, real miss, real is_past, real is_short) {
  const real low_stays = is_past * b->was_past, high_stays = is_short * (S(1) - b->was_past);
  b->at_low = r_where(low_stays, b->at_low * b->at_high / (b->at_high + miss), b->at_low);
  b->at_high = r_where(high_stays, b->at_high * b->at_low / (b->at_low + miss), b->at_high);
  b->low = r_where(is_short, share, b->low);
  b->at_low = r_where(is_short, miss, b->at_low);
  b->high = r_where(is_past, share, b->high);
  b->at_high = r_where(is_past, miss, b->at_high);
  b->was_past = is_past;
}

/* Shorten the steps until each ends past its first crossing by no more than round-off, which is
 * twice `slack`. The slopes k, the end z and its `after` become those of the shorter step. */
INLINE void locate(const Job *job, Constants c, Reach *reach, const real *weights, real slack,
                   const real *y, real *k, real *z, const real *before, real *after, real *work) {
  ARRAY(trial_k, STAGES * SLOPE_SIZE);
  ARRAY(trial_z, POINTS);
  ARRAY(g, NE);
  const Reach whole = *reach;
  Reach trial = whole;
  Bracket b = {S(0), S(1), shortfall(weights, before) + slack, shortfall(weights, after) + slack, S(1)};
  real is_open = r_lt(b.at_high, -slack);
  ALL(i) trial_k[i] = SLOPE(0)[i];

  for (int trials = 0; trials < MOST_TRIALS && any(is_open); trials++) {
    const real chord = b.low + (b.high - b.low) * b.at_low / (b.at_low - b.at_high);
    const real share = r_where(is_open, chord, S(0));
    MEMBERS(l) trial.end[l] = whole.start[l] + LANE(share, l) * (whole.end[l] - whole.start[l]);
    trial.h = share * whole.h;
    trial.t.last = clock_at(job, trial.end);
    take_stages(c, trial.t, trial.h, y, trial_k, trial_z, trial_z, work);
    evaluate_events(c, trial.t.last, trial_z, g, work);

    const real left = shortfall(weights, g), is_past = is_open * r_le(left, S(0));
    narrow(&b, share, left + slack, is_past, is_open - is_past);
    LOOP(j, STAGES) ALL(i) SLOPE(j)[i] = r_where(is_past, trial_k[j * SLOPE_SIZE + i], SLOPE(j)[i]);
    ALL(i) z[i] = r_where(is_past, trial_z[i], z[i]);
    SPREAD(e, NE) after[e] = r_where(is_past, g[e], after[e]);
    MEMBERS(l) if (LANE(is_past, l)) reach->end[l] = trial.end[l];
    reach->t.last = r_where(is_past, trial.t.last, reach->t.last);

    const real has_landed = is_past * r_le(S(-2) * slack, left);
    is_open *= (S(1) - has_landed) * r_lt(S(NOISE_UNITS * EPS) * b.high, b.high - b.low);
  }
  reach->h = b.high * whole.h;
}

/* End the `wanted` steps at their first crossings. Returns which have any, and notes in `fired`
 * the events that passed through zero there. A map's step cannot be cut. */
CALLED real stop_at_crossings(const Job *job, Constants c, Reach *reach, real wanted, const real *y,
                              real *k, real *z, const real *before, Arrival *at, real *fired,
                              real *work) {
  ARRAY(weights, NE);
  real *after = at->g, *noise = at->noise;
  real crosses = S(0), slack = S(NOISE_UNITS * EPS);
  SPREAD(e, NE) {
    fired[e] = wanted * has_crossed(e, before[e], after[e]);
    weights[e] = r_where(fired[e], S(1) / (before[e] - after[e]), S(0));
    at->rise[e] = r_abs(after[e] - before[e]);
  }
  LOOP(e, NE) crosses = larger(fired[e], crosses);
  if (!IS_CONTINUOUS || !any(crosses)) return crosses;

  measure_noise(c, reach, y, z, noise, work);
  LOOP(e, NE) slack = larger(r_abs(weights[e]) * noise[e], slack);
  locate(job, c, reach, weights, slack, y, k, z, before, after, work);
  at->t = clock_at(job, reach->end);
  SPREAD(e, NE) {
    const real past = -weights[e] * after[e];
    fired[e] *= r_le(S(0), past) * r_le(past, S(2) * slack + S(LEAST_JUMP));
    noise[e] += S(NOISE_UNITS * EPS) * at->rise[e];
  }
  return crosses;
}
#endif
