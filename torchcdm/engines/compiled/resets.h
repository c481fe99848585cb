/* Apply the reset of a Hybrid. The arrays `firing` have a truth for each of its events. */

#if NR
INLINE real any_firing(const real *firing) { return max_norm(firing, NR); }

/* x ← R(x) and v ← DR·v − τ ∂R/∂t, for the members with an event that is firing. */
CALLED void apply_reset(Constants c, real t, const real *firing, const real *delays, real *y,
                        real *work) {
  ARRAY(image, NX + OWN_FRAME);
  ARRAY(drift, NX);
  const real wanted = any_firing(firing);
  SPREAD(r, NR) CHOSEN[r] = firing[r];
  CALL(reset_state, t, y, image, image + NX, drift);
  EACH(i, NX + OWN_FRAME) y[i] = r_where(wanted, image[i], y[i]);
  if (any(max_norm(drift, NX))) shear(wanted, S(-1), delays, drift, y);
}

/* v ← v − τf⁻, for the `wanted` members at the event r. Returns the rate of its guard. */
CALLED real arrive(Constants c, real t, count r, real wanted, real *delays, real *y, real *work) {
  ARRAY(normal, NX + 1);
  ARRAY(f, SLOPE_SIZE);
  find_normal(c, t, y, FIRST_RESET + r, normal, work);
  derive(c, t, y, f, work);
  const real rate = rate_along(normal, f);
  find_delays(normal, rate, wanted, y, delays);
  shear(wanted, S(-1), delays, f, y);
  return rate;
}

/* v ← v + τf⁺. The slope that holds f⁺ is left in `f`. */
CALLED void depart(Constants c, real t, real wanted, const real *delays, real *y, real *f, real *work) {
  read_levels(c, t, y, wanted, work);
  derive(c, t, y, f, work);
  shear(wanted, S(1), delays, f, y);
}

/* A neighbour meets simultaneous events one by one, each with its own delay. If that leads to the
 * same state as the joint reset, take all but the last in that way, and drop them from `firing`. */
CALLED void separate_ties(Constants c, real t, real *firing, real *y, real *work) {
  ARRAY(apart, SIZE);
  ARRAY(joint, SIZE);
  ARRAY(last, SIZE);
  ARRAY(one, NR);
  ARRAY(delays, VECTORS);
  ARRAY(f, SLOPE_SIZE);
  real left = S(0);
  SUM_OVER(left, r, NR) left += firing[r];
  const real is_tied = r_lt(S(1), left);
  if (!any(is_tied)) return;

  ALL(i) apart[i] = joint[i] = y[i];
  SPREAD(j, VECTORS) delays[j] = S(0);
  apply_reset(c, t, firing, delays, joint, work);
  real final = S(-1);
  LOOP(r, NR) {
    const real wanted = firing[r] * r_lt(S(1), left);
    final = r_where(firing[r], S(r), final);
    left -= firing[r];
    if (!any(wanted)) continue;
    SPREAD(i, NR) one[i] = wanted * S(i == r);
    arrive(c, t, r, wanted, delays, apart, work);
    apply_reset(c, t, one, delays, apart, work);
    depart(c, t, wanted, delays, apart, f, work);
  }
  SPREAD(r, NR) one[r] = r_eq(final, S(r));
  ALL(i) last[i] = apart[i];
  apply_reset(c, t, one, delays, last, work);

  EACH(i, NX) {
    last[i] -= joint[i];
    joint[i] -= y[i];
  }
  const real agrees = is_tied * r_le(max_norm(last, NX), S(sqrt((double)EPS)) * max_norm(joint, NX));
  ALL(i) y[i] = r_where(agrees, apart[i], y[i]);
  SPREAD(r, NR) firing[r] = r_where(agrees, one[r], firing[r]);
  read_levels(c, t, y, is_tied, work);
}

/* A reset may push other events through zero. They fire at once, with the same delay. */
CALLED void cascade(Constants c, const Arrival *at, real *firing, real *has_fired,
                    const real *delays, real *g, real *y, real *work) {
  while (any(any_firing(firing))) {
    const real wanted = any_firing(firing);
    apply_reset(c, at->t, firing, delays, y, work);
    evaluate_events(c, at->t, y, g, work);
    SPREAD(r, NR) {
      const count e = FIRST_RESET + r;
      firing[r] = wanted * (S(1) - has_fired[r]) * r_lt(S(0), at->g[e]) * r_le(g[e], S(0));
      has_fired[r] += firing[r];
    }
  }
}

/* An event that has fired must be left above zero, or on zero and not falling. */
CALLED void check_departure(Member *m, Constants c, const Arrival *at, const real *has_fired,
                            const real *g, real arriving_rate, const real *f, real *y, real *work) {
  const int directions[NE] = DIRECTIONS;
  ARRAY(normal, NX + 1);
  LOOP(r, NR) {
    const count e = FIRST_RESET + r;
    const real overshoot = larger(-at->g[e], S(0)), reach = S(2) * overshoot + S(4) * at->noise[e];
    const real touches = has_fired[r] * r_le(g[e], reach);
    if (directions[e] == FALLS || !any(touches)) continue;
    find_normal(c, at->t, y, e, normal, work);
    const real falls = r_lt(rate_along(normal, f), S(sqrt((double)EPS)) * arriving_rate);
    stall(m, touches * larger(falls, r_lt(g[e], -reach)), REFIRING);
    step_off(touches * r_le(g[e], S(0)), normal, at->noise[e] + noise_at(normal, y) - g[e], y);
  }
}

/* The logarithm of the volume of the frame, by Gram–Schmidt. */
CALLED real log_volume(const real *y, real *work) {
  ARRAY(q, OWN_FRAME);
  real total = S(0);
  EACH(i, OWN_FRAME) q[i] = y[NX + i];
  LOOP(j, OWN_COLUMNS) {
    LOOP(p, j) {
      const real part = dot(q + p * NV, q + j * NV, NV);
      EACH(i, NV) q[j * NV + i] -= part * q[p * NV + i];
    }
    const real length = r_sqrt(dot(q + j * NV, q + j * NV, NV));
    EACH(i, NV) q[j * NV + i] /= r_where(length, length, S(1));
    total += r_log(length);
  }
  return total;
}

INLINE real follows_crowded_events(const Member *m) { LANEWISE((scalar)(m[l].now.crowded > 1)); }

/* For the members with an event that `fired`. Returns which those are. */
CALLED real pass_resets(Member *m, Constants c, const Arrival *at, const real *fired, real *y,
                        real *work) {
  ARRAY(firing, NR);
  ARRAY(has_fired, NR);
  ARRAY(g, NE);
  ARRAY(delays, VECTORS);
  ARRAY(f, SLOPE_SIZE);
  SPREAD(r, NR) firing[r] = has_fired[r] = fired[FIRST_RESET + r];
  const real wanted = any_firing(firing);
  if (!any(wanted)) return wanted;
  const real volume_before = TRACE ? log_volume(y, work) : S(0);

  separate_ties(c, at->t, firing, y, work);
  SPREAD(j, VECTORS) delays[j] = S(0);
  real is_waiting = wanted, arriving_rate = S(0);
  LOOP(r, NR) {
    const real leads = is_waiting * firing[r];
    if (!any(leads)) continue;
    note_crowding(m, c, at, FIRST_RESET + r, leads);
    const real rate = arrive(c, at->t, r, leads, delays, y, work);
    const real is_tangent = leads * grazes(at, FIRST_RESET + r, rate);
    stall(m, is_tangent * follows_crowded_events(m), PILE_UP);
    stall(m, is_tangent, GRAZING);
    arriving_rate = r_where(leads, rate, arriving_rate);
    is_waiting -= leads;
  }
  cascade(c, at, firing, has_fired, delays, g, y, work);
  depart(c, at->t, wanted, delays, y, f, work);
  check_departure(m, c, at, has_fired, g, arriving_rate, f, y, work);

  if (TRACE) {
    const real was_flat = r_eq(volume_before, r_log(S(0)));
    add_to_trace(wanted * (S(1) - was_flat), log_volume(y, work) - volume_before, y);
  }
  return wanted;
}
#else
#define pass_resets(...) S(0)
#endif
