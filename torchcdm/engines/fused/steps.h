/* Steps of the packed state: of a map, of RK4, or of adaptive dopri5. limits.py has the constants. */

enum { OK, DIVERGED, STALLED };

typedef struct {
  count index;
  count position, since; /* Steps, or attempts: in this call, and since the last factoring. */
  count interval;        /* A power of two, so that lanes tend to be factored together. */
  count crawled;
  double t, saved_t; /* The time gone in this call, which is never negative. */
  double step, longest, peak, calm;
  int active, status, stale;
} Member;

typedef struct {
  const scalar *pool;
  const int *tables;
  real *own; /* The present input, then the member's parameters. */
} Constants;

INLINE real dot(const real *a, const real *b, count n) {
  real sum = S(0);
  REDUCE(+ : sum, i, n) sum += a[i] * b[i];
  return sum;
}

INLINE real largest(const real *a, count n) {
  real most = S(0);
  REDUCE(max : most, i, n) most = larger(r_abs(a[i]), most);
  return most;
}

/* Zero if every value is finite, and NaN if not. */
INLINE real poison(const real *a, count n) {
  real sum = S(0);
  REDUCE(+ : sum, i, n) sum += S(0) * a[i];
  return sum;
}

/* dy/dt for a flow, or the next y for a map. */
HOT void derive(Constants c, real t, const real *RESTRICT y, real *RESTRICT dy, real *work) {
  ARRAY(stretched, TURNS * FRAME);
  field(c.pool, c.tables, &t, y, y + NX, c.own, dy, dy + NX, stretched, work);
#if TURNS
  LOOP(i, NK) LOOP(j, NK) dy[SIZE - NK * NK + i * NK + j] = dot(y + NX + i * NV, stretched + j * NV, NV);
#endif
#if TRACE
  ARRAY(axes, FRAME); ARRAY(images, FRAME); ARRAY(unused, NX);
  real trace = S(0);
  for (count first = 0; first < NX; first += NK) {
    LOOP(j, NK) EACH(i, NV) axes[j * NV + i] = S(i == first + j);
    field(c.pool, c.tables, &t, y, axes, c.own, unused, images, stretched, work);
    LOOP(j, NK) if (first + j < NX) trace += images[j * NV + first + j];
  }
  dy[NX + FRAME] = trace;
#endif
}

INLINE void load_inputs(const Job *job, const Member *m, count ahead, real *own) {
  if (NU) MEMBERS(l) if (m[l].active && !m[l].status) {
    count step = (count)job->t + m[l].position + ahead;
    const INPUT *input = job->inputs + step * job->input_step + job->input_offsets[m[l].index];
    LOOP(i, NU) LANE(own[i], l) = (scalar)input[i * job->input_stride];
  }
}

INLINE int has_arrived(const Job *job, const Member *m) {
  return ADAPTIVE ? m->t >= fabs(job->span) : m->position == job->steps;
}

#define ALL(i) EACH(i, SIZE)

#if !ADAPTIVE
CALLED void take_steps(const Job *job, Member *m, Constants c, real *RESTRICT state,
                       real *RESTRICT slope, count burst, real *work) {
  const double step = job->span / (double)job->steps;
  const real h = S(step), third = S(step / 3), eighth = S(step / 8);
  ARRAY(k1, SIZE); ARRAY(k2, SIZE); ARRAY(k3, SIZE); ARRAY(k4, SIZE); ARRAY(z, SIZE);
#if SMALL
  ARRAY(y, SIZE);
  ALL(i) y[i] = state[i];
#else
  real *RESTRICT y = state;
#endif
  LOOP(taken, burst) {
    real t = S(0);
    if (TIMED) MEMBERS(l) LANE(t, l) = (scalar)(job->t + (double)(m[l].position + taken) * step);
    load_inputs(job, m, taken, c.own);
    derive(c, t, y, k1, work);
#if DISCRETE
    ALL(i) y[i] = k1[i];
#else /* The 3/8 rule, which is torchdiffeq's rk4. */
    ALL(i) z[i] = y[i] + third * k1[i];
    derive(c, t + third, z, k2, work);
    ALL(i) z[i] = (y[i] - third * k1[i]) + h * k2[i];
    derive(c, t + (third + third), z, k3, work);
    ALL(i) {
      z[i] = y[i] + h * ((k1[i] - k2[i]) + k3[i]);
      k1[i] += S(3) * (k2[i] + k3[i]);
    }
    derive(c, t + h, z, k4, work);
    ALL(i) y[i] += eighth * (k1[i] + k4[i]);
#endif
  }
  if (SMALL) ALL(i) state[i] = y[i];
  MEMBERS(l) m[l].position += burst, m[l].since += burst;
}
#else

/* The worst ratio of error to tolerance: of the state, of each column, and of the sums. */
INLINE real error_ratio(const real *y, const real *z, const real *error, real rtol, real floor) {
  real worst = S(0);
  REDUCE(max : worst, i, NX)
    worst = larger(r_abs(error[i]) / (rtol * larger(r_abs(y[i]), r_abs(z[i])) + floor), worst);
  COLUMNS(j) {
    count at = NX + j * NV;
    real length = larger(largest(y + at, NV), largest(z + at, NV));
    worst = larger(largest(error + at, NV) / (rtol * length), worst);
  }
  for (count i = NX + FRAME; i < SIZE; i++)
    worst = larger(r_abs(error[i]) / (rtol * (S(1) + r_abs(y[i]))), worst);
  return worst + poison(error, SIZE) + poison(z, NX);
}

/* Accept or reject one member's attempt, choose its next step, and notice a collapse. */
INLINE int judge(const Job *job, Member *m, double step, double ratio, double size) {
  const double span = fabs(job->span);
  const int accepted = ratio <= 1, last = step >= span - m->t;
  m->position++, m->since++;
  if (accepted) {
    m->t = last ? span : m->t + step;
    m->longest = step > m->longest ? step : m->longest;
    if (last) return 1;
  }
  float factor = ratio == ratio ? 0.9f * powf((float)ratio, -0.2f) : 0.2f;
  m->step = step * (factor > 10 ? 10 : factor < 0.2f ? 0.2f : factor);
  if (m->step >= CRAWL * m->longest && m->step >= CRAWL_SPAN * span) {
    m->crawled = 0, m->calm = size;
  } else if (++m->crawled > PATIENCE || m->step < 0x1p-50 * fmax(m->t, FIRST_STEP * span)) {
    int surged = size > SURGE * m->calm && size >= m->peak;
    m->status = surged || ratio != ratio ? DIVERGED : STALLED;
  }
  return accepted;
}

CALLED void take_steps(const Job *job, Member *m, Constants c, real *RESTRICT y, real *RESTRICT k1,
                       count burst, real *work) {
  const double span = fabs(job->span), sign = job->span < 0 ? -1 : 1;
  ARRAY(k2, SIZE); ARRAY(k3, SIZE); ARRAY(k4, SIZE); ARRAY(k5, SIZE); ARRAY(k6, SIZE);
  ARRAY(k7, SIZE); ARRAY(z, SIZE);
  LOOP(taken, burst) {
    real t = S(0), h = S(0), floor = S(0), stale = S(0), accepted = S(0), size = largest(y, NX);
    double step[LANES];
    int moving = 0, refresh = 0;
    MEMBERS(l) {
      step[l] = 0;
      if (!m[l].active || m[l].status || m[l].t >= span) continue;
      step[l] = m[l].step < job->max_step ? m[l].step : job->max_step;
      step[l] = step[l] < span - m[l].t ? step[l] : span - m[l].t;
      if (LANE(size, l) > m[l].peak) m[l].peak = LANE(size, l);
      double least = job->atol + job->rtol * SHARE * LANE(size, l) + ROUNDOFF * EPS * m[l].peak;
      LANE(floor, l) = (scalar)(m[l].peak == 0 && step[l] <= LEAP * span ? 1 / TINY : least + TINY);
      LANE(t, l) = (scalar)(job->t + sign * m[l].t), LANE(h, l) = (scalar)(sign * step[l]);
      LANE(stale, l) = (scalar)m[l].stale, refresh |= m[l].stale, m[l].stale = 0, moving = 1;
    }
    if (!moving) return;
    if (refresh) { /* The last stage of one step is the first of the next, until a factoring. */
      derive(c, t, y, k7, work);
      ALL(i) k1[i] = r_where(stale, k7[i], k1[i]);
    }
    ALL(i) z[i] = y[i] + h * (S(1. / 5) * k1[i]);
    derive(c, t + h * S(1. / 5), z, k2, work);
    ALL(i) z[i] = y[i] + h * (S(3. / 40) * k1[i] + S(9. / 40) * k2[i]);
    derive(c, t + h * S(3. / 10), z, k3, work);
    ALL(i) z[i] = y[i] + h * (S(44. / 45) * k1[i] - S(56. / 15) * k2[i] + S(32. / 9) * k3[i]);
    derive(c, t + h * S(4. / 5), z, k4, work);
    ALL(i) z[i] = y[i] + h * (S(19372. / 6561) * k1[i] - S(25360. / 2187) * k2[i] +
                              S(64448. / 6561) * k3[i] - S(212. / 729) * k4[i]);
    derive(c, t + h * S(8. / 9), z, k5, work);
    ALL(i) z[i] = y[i] + h * (S(9017. / 3168) * k1[i] - S(355. / 33) * k2[i] +
                              S(46732. / 5247) * k3[i] + S(49. / 176) * k4[i] -
                              S(5103. / 18656) * k5[i]);
    derive(c, t + h, z, k6, work);
    ALL(i) z[i] = y[i] + h * (S(35. / 384) * k1[i] + S(500. / 1113) * k3[i] + S(125. / 192) * k4[i] -
                              S(2187. / 6784) * k5[i] + S(11. / 84) * k6[i]);
    derive(c, t + h, z, k7, work);
    ALL(i) k2[i] = h * (S(71. / 57600) * k1[i] - S(71. / 16695) * k3[i] + S(71. / 1920) * k4[i] -
                        S(17253. / 339200) * k5[i] + S(22. / 525) * k6[i] - S(1. / 40) * k7[i]);
    real ratio = error_ratio(y, z, k2, S(job->rtol), floor);
    MEMBERS(l) if (step[l] > 0)
      LANE(accepted, l) = (scalar)judge(job, m + l, step[l], LANE(ratio, l), LANE(size, l));
    ALL(i) y[i] = r_where(accepted, z[i], y[i]), k1[i] = r_where(accepted, k7[i], k1[i]);
  }
}
#endif
