/* Which piece of its field a member follows. fields/jumps defines the terms.
 *
 * The guards follow the task's own events: NR of resets, NS of switches, and then two pressures. */

#define NG (NR + NS)
#define FIRST_RESET (NE - NG - (NS ? 2 : 0))
#define FIRST_SWITCH (FIRST_RESET + NR)
#define FIRST_PRESSURE (FIRST_SWITCH + NS)

/* These follow a member's parameters. Traced functions read the first four. */
#define LEVELS (c.own + NU + NP)
#define BEYOND (LEVELS + NS)
#define SLIDING (BEYOND + NS)
#define CHOSEN (SLIDING + NS)  /* 1 for a guard whose normal is wanted, or for events that fire. */
#define PEAKS (CHOSEN + NG)    /* The greatest value of each event function since it last fired. */
#define SLIDES (PEAKS + NE)[0] /* Whether the member slides on any surface. */
#define HEADING (PEAKS + NE)[1] /* The sign of the time's steps. */
#define MODES (NG ? 3 * NS + NG + NE + 2 : 0)

/* A traced function of the time and the state, with these outputs. */
#define CALL(function, t, x, ...) function(c.pool, c.tables, &t, x, x + NX, c.own, __VA_ARGS__, work)

#if NS
/* Put Filippov's field in the slopes of the members that slide. */
CALLED void derive_sliding(Constants c, real t, const real *y, real *slope, real *work) {
  ARRAY(sliding, NX + OWN_FRAME);
  CALL(sliding_field, t, y, sliding, sliding + NX);
  EACH(i, NX + OWN_FRAME) slope[i] = r_where(SLIDES, sliding[i], slope[i]);
}

/* A sliding member's guard stays at zero, so its pressures are watched in place of that. */
INLINE void watch_sliding(Constants c, real t, const real *x, real *g, real *work) {
  real *pressures = g + FIRST_PRESSURE;
  if (any(SLIDES)) CALL(find_pressures, t, x, pressures);
  SPREAD(i, 2) pressures[i] = r_where(SLIDES, HEADING * pressures[i], S(1));
  SPREAD(s, NS) g[FIRST_SWITCH + s] = r_where(SLIDING[s], S(1), g[FIRST_SWITCH + s]);
}

INLINE real is_stair(count s) {
  const int stairs[NS] = STAIRS;
  return S(stairs[s]);
}

INLINE real whole_part(real a) { LANEWISE(LIBM(floor)(LANE(a, l))); }

/* An argument may depend on other levels. Read again those that differ from the `earlier` ones. */
CALLED void settle_levels(Constants c, real t, const real *x, real wanted, real *earlier, real *work) {
  ARRAY(u, NS);
  LOOP(round, SITES) {
    CALL(find_arguments, t, x, u);
    SPREAD(s, NS) {
      const real level = r_where(is_stair(s), whole_part(u[s]), r_lt(S(0), u[s]));
      LEVELS[s] = r_where(wanted * r_ne(u[s], earlier[s]), level, LEVELS[s]);
      earlier[s] = u[s];
    }
  }
}

/* Change the levels to those beyond the surface of switch s, on which x lies. */
CALLED void cross_levels(Constants c, real t, const real *x, real wanted, count s, real *work) {
  ARRAY(u, NS);
  CALL(find_arguments, t, x, u);
  const real level = LEVELS[s], rise = S(2) * r_lt(level + S(0.5), u[s]) - S(1);
  ONCE LEVELS[s] = r_where(wanted, r_where(is_stair(s), level + rise, S(1) - level), level);
  settle_levels(c, t, x, wanted, u, work);
}

/* Take the levels that the field itself has at x. A member that was sliding soon begins again. */
CALLED void read_levels(Constants c, real t, const real *x, real wanted, real *work) {
  ARRAY(unknown, NS);
  SPREAD(s, NS) {
    unknown[s] = S(NOT_A_NUMBER);
    LEVELS[s] = r_where(wanted, S(0), LEVELS[s]);
    SLIDING[s] = r_where(wanted, S(0), SLIDING[s]);
  }
  const real slides = r_where(wanted, S(0), SLIDES);
  ONCE SLIDES = slides;
  settle_levels(c, t, x, wanted, unknown, work);
}
#else
#define watch_sliding(...) (void)0
#define read_levels(...) (void)0
#endif
