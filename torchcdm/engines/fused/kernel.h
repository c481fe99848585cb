/* The time loop: take steps, orthonormalise each member when it is due, and sum the growth. */

INLINE int any(real flags) {
  int found = 0;
  MEMBERS(l) found |= LANE(flags, l) != 0;
  return found;
}

/* Remove from v its parts along the first j columns of q, and note them in r. */
INLINE void project(const real *RESTRICT q, count j, real *RESTRICT v, real *RESTRICT r) {
  LOOP(p, j) {
    real part = r[p] = dot(q + p * NV, v, NV);
    EACH(i, NV) v[i] -= part * q[p * NV + i];
  }
}

/* q ← Q of q = QR, by modified Gram–Schmidt. Returns how distorted the frame was. */
INLINE real factor(real *RESTRICT q, real *RESTRICT r, real *RESTRICT growth, real *work) {
  real strain = S(1), health = S(0);
  ARRAY(v, NV); ARRAY(spare, NV); ARRAY(unused, NK);
  LOOP(j, NK) {
    EACH(i, NV) v[i] = q[j * NV + i];
    real length = r_sqrt(dot(v, v, NV));
    project(q, j, v, r + j * NK);
    real rest = r[j * NK + j] = r_sqrt(dot(v, v, NV)), norm = rest;
    real lost = growth[NK + j] = r_le(rest, S(LOST * EPS) * length);
    if (any(lost)) { /* Restart the column from an arbitrary direction. */
      LOOP(i, NV) spare[i] = S(sin((double)(i + 1) * (double)(i + 1) * ((double)j + 1.5)));
      project(q, j, spare, unused);
      EACH(i, NV) v[i] = r_where(lost, spare[i], v[i]);
      norm = r_where(lost, r_sqrt(dot(v, v, NV)), norm);
    }
    real inverse = S(1) / norm, root = r_sqrt(r_sqrt(larger(rest, inverse)));
    EACH(i, NV) q[j * NV + i] = v[i] * inverse;
    growth[j] = r_log(r_where(lost, S(EPS) * length, rest));
    strain = larger(r_where(lost, S(1 / TINY), larger(length * inverse, root)), strain);
    health += S(0) * length;
  }
  return strain + health;
}

/* C ← RC, with its columns scaled back to unit length. */
INLINE void carry(const real *r, const real *before, real *after, real *scales) {
  LOOP(column, NC) {
    real *c = after + column * NK;
    LOOP(i, NK) c[i] = S(0);
    LOOP(j, NK) LOOP(i, j + 1) c[i] += r[j * NK + i] * before[column * NK + j];
    real length = r_sqrt(dot(c, c, NK)), inverse = S(1) / r_where(length, length, S(1));
    LOOP(i, NK) c[i] *= inverse;
    scales[column] = r_log(length);
  }
}

/* q ← the nearest orthonormal frame, by Newton–Schulz iteration. Returns 1, or NaN. */
INLINE real polish(real *RESTRICT q, real *RESTRICT gram, real *work) {
  ARRAY(next, FRAME);
  real rough = S(1);
  for (int round = 0; round < 64 && any(rough); round++) {
    real bound = S(0), gap = S(0);
    LOOP(i, NK) {
      real row = S(0);
      LOOP(j, NK) {
        real entry = gram[i * NK + j] = dot(q + i * NV, q + j * NV, NV);
        row += r_abs(entry), gap = larger(r_abs(entry - S(i == j)), gap);
      }
      bound = larger(row, bound);
    }
    real scale = CHOOSE(bound > S(2), S(1) / bound, S(1)), root = r_sqrt(scale);
    EACH(i, FRAME) next[i] = S(0);
    LOOP(i, NK) LOOP(j, NK) {
      real weight = (S(1.5 * (i == j)) - S(0.5) * scale * gram[i * NK + j]) * root;
      EACH(p, NV) next[i * NV + p] += weight * q[j * NV + p];
    }
    EACH(i, FRAME) q[i] = r_where(rough, next[i], q[i]);
    rough *= r_lt(S(sqrt((double)EPS) / 8), gap);
  }
  return S(1) + poison(q, FRAME);
}

/* Orthonormalise the members that are due. One whose frame was let go too far steps back. */
CALLED void settle(Job *job, Member *m, real *RESTRICT y, real *RESTRICT saved,
                   real *RESTRICT coefficients, real *work) {
  ARRAY(q, FRAME); ARRAY(r, NK * NK); ARRAY(carried, NK * NC); ARRAY(growth, GROWTH);
  EACH(i, FRAME) q[i] = y[NX + i];
  LOOP(i, GROWTH) growth[i] = i < GROWTH - SUMS ? S(0) : y[i + SIZE - GROWTH];
  real strain = TURNS ? polish(q, r, work) : factor(q, r, growth, work);
  if (!TURNS) carry(r, coefficients, carried, growth + 2 * NK);
  real health = poison(y, NX), keep = S(0), undo = S(0);

  MEMBERS(l) {
    Member *member = m + l;
    int due = member->since && !(member->position & (member->interval - 1));
    if (!member->active || member->status || !(due || has_arrived(job, member))) continue;
    double seen = LANE(strain, l);
    int can_shorten = !TURNS && member->interval > 1 && member->since;
    if (LANE(health, l) != 0 || (seen != seen && !can_shorten)) {
      member->status = DIVERGED;
    } else if (!(seen <= STRAIN_MOST) && can_shorten) {
      LANE(undo, l) = 1;
      member->position -= member->since, member->t = member->saved_t;
      member->interval = member->interval > 4 ? member->interval / 4 : 1;
    } else {
      LANE(keep, l) = 1;
      LOOP(i, GROWTH) job->growth[member->index * GROWTH + i] += LANE(growth[i], l);
      /* Attempts that were all rejected say nothing about how long an interval may be. */
      int full = member->since == member->interval && (!ADAPTIVE || member->t > member->saved_t);
      if (seen > STRAIN_AIM && can_shorten) member->interval /= 2;
      else if (!TURNS && full && seen * seen < STRAIN_AIM && member->interval < LONGEST_INTERVAL)
        member->interval *= 2;
      member->saved_t = member->t;
      /* A frame that will be handed to the user is factored once more, which makes it exact. */
      member->active = !has_arrived(job, member) || (NC && !TURNS && member->since);
    }
    member->since = 0, member->stale = 1;
  }

  EACH(i, NX) saved[i] = r_where(keep, y[i], saved[i]);
  EACH(i, FRAME) saved[NX + i] = r_where(keep, q[i], saved[NX + i]);
  ALL(i) y[i] = r_where(keep + undo, saved[i], y[i]);
  if (!TURNS) LOOP(i, NK * NC) coefficients[i] = r_where(keep, carried[i], coefficients[i]);
}

/* The members from `first` on. Spare lanes repeat the first, and are never active. */
INLINE void load(const Job *job, count first, Member *m, real *y, real *coefficients, real *own) {
  MEMBERS(l) {
    count index = first + l < job->members ? first + l : first;
    const double *control = job->start.control + 4 * index;
    Member member = {index, 0, 0, TURNS ? POLISH_INTERVAL : (count)control[2], 0, 0, 0,
                     control[0] ? control[0] : FIRST_STEP * fabs(job->span),
                     control[1], control[3], control[3],
                     index == first + l && !job->start.status[index], OK, 1};
    m[l] = member;
    if (index == first + l) LOOP(i, GROWTH) job->growth[index * GROWTH + i] = 0;
    LOOP(i, NX) LANE(y[i], l) = job->start.x[index * NX + i];
    LOOP(i, FRAME) LANE(y[NX + i], l) = job->start.frame[index * FRAME + i];
    LOOP(i, SUMS) LANE(y[NX + FRAME + i], l) = 0;
    LOOP(i, NK * NC) LANE(coefficients[i], l) = job->start.coefficients[index * NK * NC + i];
    LOOP(i, NU + NP) LANE(own[i], l) = i < NU ? 0 : job->params[index * NP + i - NU];
  }
}

INLINE void store(Job *job, count first, const Member *m, const real *y, const real *coefficients) {
  MEMBERS(l) if (first + l < job->members) {
    count index = first + l;
    double *control = job->end.control + 4 * index;
    job->end.status[index] = job->start.status[index] + m[l].status;
    const scalar mark = job->end.status[index] ? (scalar)sqrt(-1.0) : 1;
    LOOP(i, NX) job->end.x[index * NX + i] = mark * LANE(y[i], l);
    LOOP(i, FRAME) job->end.frame[index * FRAME + i] = mark * LANE(y[NX + i], l);
    LOOP(i, NK * NC) job->end.coefficients[index * NK * NC + i] = mark * LANE(coefficients[i], l);
    LOOP(i, GROWTH) job->growth[index * GROWTH + i] *= mark;
    control[0] = m[l].step, control[1] = m[l].longest;
    control[2] = (double)m[l].interval, control[3] = m[l].peak;
  }
}

/* Tell Python how far the job is, and hear whether it should stop. */
INLINE int interrupted(const Job *job, count first, const Member *m, count round) {
#ifdef __CUDACC__
  return 0;
#else
  if (round % (SMALL ? 4096 : 4) == 0 || (round == 1 && first % 256 == 0)) {
    double leg = job->leg + (ADAPTIVE ? m->t / fabs(job->span) : (double)m->position / job->steps);
    double lanes = fmin(LANES, job->members - first);
    job->signals->fraction = (first + lanes * leg / job->leg_count) / job->members;
  }
  return job->signals->stop != 0;
#endif
}

INLINE void run(Job *job, count first, real *work) {
  ARRAY(y, SIZE); ARRAY(saved, SIZE); ARRAY(slope, SIZE);
  ARRAY(coefficients, NK * NC); ARRAY(own, NU + NP);
  const Constants c = {job->pool, job->tables, own};
  Member m[LANES];
  load(job, first, m, y, coefficients, own);
  ALL(i) saved[i] = y[i], slope[i] = S(0);
  for (count round = 1; !interrupted(job, first, m, round); round++) {
    count burst = -1;
    MEMBERS(l) if (m[l].active && !m[l].status) {
      count left = m[l].interval - (m[l].position & (m[l].interval - 1));
      if (!ADAPTIVE && left > job->steps - m[l].position) left = job->steps - m[l].position;
      if (has_arrived(job, m + l)) left = 0;
      if (burst < 0 || left < burst) burst = left;
    }
    if (burst < 0) break;
    take_steps(job, m, c, y, slope, burst, work);
    settle(job, m, y, saved, coefficients, work);
  }
  store(job, first, m, saved, coefficients);
}

/* Overwrite x and the frame with their derivatives, to be compared with the eager field's. */
INLINE void evaluate(Job *job, count first, real *work) {
  ARRAY(y, SIZE); ARRAY(dy, SIZE); ARRAY(coefficients, NK * NC); ARRAY(own, NU + NP);
  const Constants c = {job->pool, job->tables, own};
  Member m[LANES];
  load(job, first, m, y, coefficients, own);
  load_inputs(job, m, 0, own);
  derive(c, S(job->t), y, dy, work);
  store(job, first, m, dy, coefficients);
}

/* A job with no span only evaluates. */
INLINE void serve(Job *job, count first, real *work) {
  if (job->span == 0) evaluate(job, first, work);
  else run(job, first, work);
}

#ifdef __CUDACC__
extern "C" __global__ void run_job(Job job) {
  const count member = (count)blockIdx.x * blockDim.x + threadIdx.x;
  if (member < job.members) serve(&job, member, 0);
}
#else
INLINE Tangent later(Tangent at, count members) {
  Tangent next = {at.x + members * NX, at.frame + members * FRAME,
                  at.coefficients + members * NK * NC, at.status + members, at.control + members * 4};
  return next;
}

/* Each thread calls this with its own `work`. It takes members until none are left, and carries
 * them through every leg, so that threads meet only once. */
void run_job(const Job *job, void *work) {
  const count share = LANES * (job->members < 128 * LANES ? 1 : 4);
  while (!job->signals->stop) {
    const count first = __atomic_fetch_add(&job->signals->next, share, __ATOMIC_RELAXED);
    if (first >= job->members) break;
    Job leg = *job;
    for (; leg.leg < job->leg_count && !job->signals->stop; leg.leg++) {
      const double *plan = job->legs + 3 * leg.leg;
      leg.t = plan[0], leg.span = plan[1], leg.steps = (count)plan[2];
      for (count at = first; at < first + share && at < job->members; at += LANES)
        serve(&leg, at, (real *)work);
      leg.start = leg.end, leg.end = later(leg.end, job->keep * job->members);
      leg.growth += job->members * GROWTH;
    }
  }
}
#endif
