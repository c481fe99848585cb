/* Cross the surface of a switch, or slide along it. */

#if NS
INLINE void swap_sides(Constants c, real wanted) {
  SPREAD(s, NS) {
    const real level = LEVELS[s];
    LEVELS[s] = r_where(wanted, BEYOND[s], level);
    BEYOND[s] = r_where(wanted, level, BEYOND[s]);
  }
}

/* Stop sliding, on the side whose field no longer presses on the surface. */
CALLED void release(Member *m, Constants c, const Arrival *at, real wanted, real *y, real *work) {
  ARRAY(pressures, 2);
  ARRAY(normal, NX + 1);
  if (!any(wanted * SLIDES)) return;
  real t = at->t;
  CALL(find_pressures, t, y, pressures);
  const real near = HEADING * pressures[0], far = HEADING * pressures[1];
  const real leaves = wanted * SLIDES * r_le(smaller(near, far), S(0));
  if (!any(leaves)) return;

  swap_sides(c, leaves * r_lt(far, near));
  LOOP(s, NS) {
    const real own = leaves * SLIDING[s];
    if (!any(own)) continue;
    find_normal(c, t, y, FIRST_SWITCH + s, normal, work);
    step_off(own, normal, S(2) * noise_at(normal, y), y);
    const real peak = r_where(own, S(0), PEAKS[FIRST_SWITCH + s]), sliding = SLIDING[s] - own;
    ONCE {
      PEAKS[FIRST_SWITCH + s] = peak;
      SLIDING[s] = sliding;
    }
  }
  const real slides = SLIDES - leaves;
  ONCE SLIDES = slides;
}

/* Project the state and the frame on to the surface, along the jump in the field. */
CALLED void keep_on_surface(Constants c, real t, real wanted, real *y, real *work) {
  ARRAY(guard, 1);
  ARRAY(normal, NX);
  ARRAY(jump, NX);
  ARRAY(delays, VECTORS);
  CALL(find_contact, t, y, guard, normal, jump);
  const real rate = dot(normal, jump, NX);
  wanted *= r_ne(rate, S(0));
  const real delay = guard[0] / rate;
  EACH(i, NX) y[i] = r_where(wanted, y[i] - delay * jump[i], y[i]);
  SPREAD(j, VECTORS) delays[j] = S(0);
  find_delays(normal, rate, wanted, y, delays);
  shear(wanted, S(-1), delays, jump, y);
  add_to_trace(wanted, r_log(S(0)), y);
}

/* For the `wanted` members, which have just reached the surface of switch s. */
CALLED void meet_switch(Member *m, Constants c, const Arrival *at, count s, real wanted, real *y,
                        real *work) {
  ARRAY(normal, NX + 1);
  ARRAY(before, SLOPE_SIZE);
  ARRAY(jump, SLOPE_SIZE);
  ARRAY(delays, VECTORS);
  const count e = FIRST_SWITCH + s;
  const real t = at->t, slid = SLIDES, is_crowded = note_crowding(m, c, at, e, wanted);
  find_normal(c, t, y, e, normal, work);
  derive(c, t, y, before, work);

  /* Both sides of a surface that the member slides on cross this one. */
  SPREAD(i, NS) BEYOND[i] = r_where(wanted * (S(1) - slid), LEVELS[i], BEYOND[i]);
  swap_sides(c, wanted * slid);
  cross_levels(c, t, y, wanted * slid, s, work);
  swap_sides(c, wanted * slid);
  cross_levels(c, t, y, wanted, s, work);
  release(m, c, at, wanted * slid, y, work);
  derive(c, t, y, jump, work);

  const real rate = rate_along(normal, before), rate_beyond = rate_along(normal, jump);
  EACH(i, NX) jump[i] -= before[i];
  const real returns = wanted * r_lt(HEADING * rate, S(0)) * r_lt(S(0), HEADING * rate_beyond);
  const real crosses = wanted - returns, sticks = returns * (S(1) - slid);
  stall(m, returns * slid, SEVERAL_SURFACES);

  /* An orbit that starts along the surface has no neighbours that cross beside it. */
  const real is_tangent = grazes(at, e, rate) * r_ne(max_norm(jump, NX), S(0));
  stall(m, crosses * is_tangent * (S(1) - is_crowded), GRAZING);
  const real saltates = crosses * (S(1) - is_tangent) * r_ne(rate, S(0));
  SPREAD(j, VECTORS) delays[j] = S(0);
  find_delays(normal, rate, saltates, y, delays);
  shear(saltates, S(1), delays, jump, y);
  add_to_trace(saltates, r_log(r_abs(rate_beyond / rate)), y);
  step_off(crosses * r_eq(at->g[e], S(0)), normal, -at->noise[e], y);

  const real sliding = SLIDING[s] + sticks, slides = SLIDES + sticks;
  ONCE {
    SLIDING[s] = sliding;
    SLIDES = slides;
  }
}

/* After a step of the `moved` members, of which some have ended on the events that `fired`. */
INLINE void pass_switches(Member *m, Constants c, const Arrival *at, real moved, const real *fired,
                          real *y, real *work) {
  LOOP(i, 2) {
    const real unpressed = moved * fired[FIRST_PRESSURE + i];
    if (!any(unpressed)) continue;
    note_crowding(m, c, at, FIRST_PRESSURE + i, unpressed);
    release(m, c, at, unpressed, y, work);
  }
  LOOP(s, NS) {
    const real wanted = moved * fired[FIRST_SWITCH + s];
    if (any(wanted)) meet_switch(m, c, at, s, wanted, y, work);
  }
  if (any(moved * SLIDES)) keep_on_surface(c, at->t, moved * SLIDES, y, work);
}
#else
#define pass_switches(...) (void)0
#endif
