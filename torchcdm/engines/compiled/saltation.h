/* Carry the tangent vectors across a surface. engines/jumps.py has the formulas and the constants. */

#if NG
#define VECTORS (OWN_FRAME / NX) /* A complex column is two of them. */
#define VECTOR(j) (y + NX + (j) * NX)
#define GRAZING_DEPTH BY_PRECISION(GRAZING_DEPTH_IN_FLOAT64, GRAZING_DEPTH_IN_FLOAT32)

/* ∇g of the event function e, followed by ∂g/∂t. */
CALLED void find_normal(Constants c, real t, const real *x, count e, real *normal, real *work) {
  SPREAD(i, NG) CHOSEN[i] = S(FIRST_RESET + i == e);
  CALL(guard_normal, t, x, normal);
}

INLINE real rate_along(const real *normal, const real *f) { return dot(normal, f, NX) + normal[NX]; }

/* How much earlier each neighbour meets a surface that the orbit meets at this rate. */
INLINE void find_delays(const real *normal, real rate, real wanted, const real *y, real *delays) {
  LOOP(j, VECTORS) {
    const real delay = r_where(wanted, dot(normal, VECTOR(j), NX) / rate, delays[j]);
    ONCE delays[j] = delay;
  }
}

/* v ← v + sign·τ·change. An entry that cancels becomes zero, so that a lost direction shows. */
CALLED void shear(real wanted, real sign, const real *delays, const real *change, real *y) {
  LOOP(j, VECTORS) {
    const real delay = sign * delays[j];
    EACH(i, NX) {
      const real v = VECTOR(j)[i], sum = v + delay * change[i];
      const real cancels = r_le(r_abs(sum), S(CANCELLATION_UNITS * EPS) * r_abs(v));
      VECTOR(j)[i] = r_where(wanted, r_where(cancels, S(0), sum), v);
    }
  }
}

/* The round-off of a guard at x, from that of its terms. */
INLINE real noise_at(const real *normal, const real *x) {
  real size = S(0);
  SUM_OVER(size, i, NX) size += r_abs(normal[i] * x[i]);
  return S(NOISE_UNITS * EPS) * size;
}

/* Move x along the normal, so that its guard changes by about `change`. */
INLINE void step_off(real wanted, const real *normal, real change, real *x) {
  const real squared = dot(normal, normal, NX);
  const real distance = r_where(wanted * r_lt(S(0), squared), change / squared, S(0));
  EACH(i, NX) x[i] = r_where(distance, x[i] + distance * normal[i], x[i]);
}

/* Whether the event e never got clear of its surface. Members with too many such events stall. */
INLINE real note_crowding(Member *m, Constants c, const Arrival *at, count e, real wanted) {
  const real is_crowded = r_le(PEAKS[e], S(CLEARANCE * GRAZING_DEPTH) * at->noise[e]);
  const real peak = r_where(wanted, S(0), PEAKS[e]);
  ONCE PEAKS[e] = peak;
  real piles_up = S(0);
  MEMBERS(l) if (LANE(wanted, l)) {
    m[l].now.crowded = LANE(is_crowded, l) ? m[l].now.crowded + 1 : 0;
    LANE(piles_up, l) = (scalar)(m[l].now.crowded > MOST_CROWDED_EVENTS + NG);
  }
  stall(m, piles_up, PILE_UP);
  return is_crowded;
}

/* Whether an orbit whose guard e has this rate is not leaving, or would at once turn back. */
INLINE real grazes(const Arrival *at, count e, real rate) {
  const real fall = -rate * at->h, noise = at->noise[e];
  const real bend = r_abs(at->rise[e] - fall) - S(LEAST_BEND) * noise;
  const real turns_back = r_le(fall / noise * fall, S(4 * GRAZING_DEPTH) * bend);
  return larger(turns_back, S(1) - r_lt(S(0), fall));
}

/* Add to the integral of Tr A the logarithm of the factor by which a jump has changed volumes. */
INLINE void add_to_trace(real wanted, real log_factor, real *y) {
  if (TRACE) ONCE y[NX + OWN_FRAME] += r_where(wanted, log_factor, S(0));
}
#endif
