/* The reverse pass of an interval, which is exact for the steps that the forward pass took.
 *
 * The run is taken again, with a checkpoint whenever the tape is long. The tape is then undone, and
 * each earlier stretch is recorded and undone in turn. A stretch has at least as many entries as
 * there are checkpoints, so memory grows as the square root of the horizon. */

/* A usual horizon fits on a tape of this size, and is then recorded only once. */
#define TAPE_BYTES (1 << 22)

typedef struct {
  Member m[LANES];
  real y[SIZE], slope[SIZE + 1], x[NX], frame[FRAME], coefficients[NK * NC + 1];
  count rounds; /* In the stretch that begins here. */
} Checkpoint;

/* What the reverse pass carries from entry to entry. */
typedef struct {
  real *y, *coefficients, *growth;
  real is_sound; /* The lanes whose member exists and did not fail. */
  real counts;   /* Those whose present steps led to a factoring that was kept. */
} Cotangents;

INLINE void undo_step(const Job *job, count first, const StepEntry *step, Constants c, Gradients g,
                      Cotangents *bar, real *work) {
  g.is_live = step->is_taken * bar->counts;
  if (!any(g.is_live)) return;
  ARRAY(before_bar, SIZE);
  LOOP(i, NU) {
    c.own[i] = step->own[i];
    g.own[i] = S(0);
  }
  reverse_stages(c, g, step->t, step->h, step->points, bar->y, before_bar, work);
  ALL(i) bar->y[i] = r_where(g.is_live, before_bar[i], bar->y[i]);
  if (NU && job->inputs_bar) MEMBERS(l) {
    if (!LANE(g.is_live, l)) continue;
    scalar *input_bar = job->inputs_bar + (step->input_step[l] * job->members + first + l) * NU;
    LOOP(i, NU) input_bar[i] = LANE(g.own[i], l);
  }
}

CALLED void undo_factoring(const FactoringEntry *entry, Cotangents *bar, real *work) {
  const real is_kept = entry->is_kept * bar->is_sound;
  bar->counts = r_where(entry->is_retried, S(0), larger(is_kept, bar->counts));
  if (!any(is_kept)) return;
  ARRAY(frame_bar, FRAME);
  ARRAY(coefficients_bar, NK * NC);
  ARRAY(r_bar, NK * NK);
  EACH(i, FRAME) frame_bar[i] = bar->y[NX + i];
  LOOP(i, NK * NC) coefficients_bar[i] = bar->coefficients[i];
  if (TURNS) {
    reverse_polish(entry->q, entry->before, frame_bar, work);
  } else {
    LOOP(i, NK * NK) r_bar[i] = S(0);
    reverse_coefficients(entry->r, entry->before, bar->growth + 2 * NK, coefficients_bar, r_bar, work);
    reverse_factor(entry->q, entry->r, entry->lost, bar->growth, r_bar, frame_bar, work);
  }
  EACH(i, FRAME) bar->y[NX + i] = r_where(is_kept, frame_bar[i], bar->y[NX + i]);
  LOOP(i, NK * NC) bar->coefficients[i] = r_where(is_kept, coefficients_bar[i], bar->coefficients[i]);
}

CALLED void undo_tape(const Job *job, count first, Tape *tape, Constants c, Gradients g,
                      Cotangents *bar, real *work) {
  while (tape->length && !*job->stop) {
    const Entry *entry = (const Entry *)tape->items + --tape->length;
    if (entry->is_step) undo_step(job, first, &entry->step, c, g, bar, work);
    else undo_factoring(&entry->factoring, bar, work);
  }
}

/* Take one round from the state `at`, which is changed. Returns whether there was one to take. */
CALLED int record_round(const Job *job, Checkpoint *at, Constants c, Tape *tape, real *work) {
  const count steps = steps_of_round(job, at->m);
  if (steps < 0 || *job->stop || tape->has_failed) return 0;
  take_steps(job, 0, at->m, c, at->y, at->slope, steps, tape, work);
  orthonormalise(job, 0, at->m, at->y, (Factored){at->x, at->frame, at->coefficients}, tape, work);
  return 1;
}

INLINE void load_cotangents(const Job *job, count first, Cotangents *bar) {
  MEMBERS(l) {
    const count index = first + l;
    const int is_sound = index < job->members && job->end.status[index] == OK;
    const State *end = &job->end_bar;
    LANE(bar->is_sound, l) = (scalar)is_sound;
    LOOP(i, NX) LANE(bar->y[i], l) = is_sound ? end->x[index * NX + i] : 0;
    LOOP(i, FRAME) LANE(bar->y[NX + i], l) = is_sound ? end->frame[index * FRAME + i] : 0;
    LOOP(i, NK * NC) LANE(bar->coefficients[i], l) = is_sound ? end->coefficients[index * NK * NC + i] : 0;
    LOOP(i, GROWTH) LANE(bar->growth[i], l) = is_sound ? job->growth_bar[index * GROWTH + i] : 0;
  }
  /* The sums only ever add up, so their cotangents are the same all along. */
  LOOP(i, SUMS) bar->y[NX + FRAME + i] = bar->growth[GROWTH - SUMS + i];
  bar->counts = S(0);
}

/* Python has filled the results with zeros, which a member that failed keeps. */
INLINE void store_gradients(const Job *job, count first, const Cotangents *bar, Gradients g,
                            double *weights_bar) {
  MEMBERS(l) {
    if (!LANE(bar->is_sound, l)) continue;
    const count index = first + l;
    const State *start = &job->start_bar;
    LOOP(i, NX) start->x[index * NX + i] = LANE(bar->y[i], l);
    LOOP(i, FRAME) start->frame[index * FRAME + i] = LANE(bar->y[NX + i], l);
    LOOP(i, NK * NC) start->coefficients[index * NK * NC + i] = LANE(bar->coefficients[i], l);
    LOOP(i, NP) job->params_bar[index * NP + i] = LANE(g.own[NU + i], l);
    LOOP(i, WEIGHTS + PRODUCTS) weights_bar[i] += LANE(g.weights[i], l);
  }
}

/* For the members from `first` on. `now` is room for the state of their run. */
INLINE void reverse_members(const Job *job, count first, Checkpoint *now, List *checkpoints,
                            Tape *tape, double *weights_bar, real *work) {
  ARRAY(own, NU + NP);
  ARRAY(y_bar, SIZE);
  ARRAY(coefficients_bar, NK * NC);
  ARRAY(growth_bar, GROWTH);
  ARRAY(own_bar, NU + NP);
  ARRAY(sums, WEIGHTS + PRODUCTS);
  const Constants c = {job->pool, job->tables, own};
  const Gradients g = {own_bar, sums, sums + WEIGHTS};
  Cotangents bar = {y_bar, coefficients_bar, growth_bar};
  load_cotangents(job, first, &bar);
  if (!any(bar.is_sound)) return;
  LOOP(i, NU + NP) own_bar[i] = S(0);
  LOOP(i, WEIGHTS + PRODUCTS) sums[i] = S(0);

  const Factored last = {now->x, now->frame, now->coefficients};
  load(job, 0, first, now->m, last, own);
  ALL(i) now->y[i] = now->slope[i] = S(0);
  pack(0, last, S(1), now->y);
  now->rounds = 0;

  checkpoints->length = 0;
  for (int has_more = 1; has_more;) {
    Checkpoint *checkpoint = append(checkpoints, sizeof(Checkpoint));
    if (!checkpoint) return;
    *checkpoint = *now;
    tape->length = 0;
    while (tape->length * sizeof(Entry) < TAPE_BYTES || tape->length < checkpoints->length) {
      if (!(has_more = record_round(job, now, c, tape, work))) break;
      checkpoint->rounds++;
    }
  }

  undo_tape(job, first, tape, c, g, &bar, work);
  for (count index = checkpoints->length - 2; index >= 0; index--) {
    *now = ((const Checkpoint *)checkpoints->items)[index];
    LOOP(round, now->rounds) record_round(job, now, c, tape, work);
    undo_tape(job, first, tape, c, g, &bar, work);
  }
  store_gradients(job, first, &bar, g, weights_bar);
}

/* Each thread takes a fixed share of the members, and has a sum of its own for the weights, so the
 * same call gives the same bits. */
CALLED void reverse_share(Share *share) {
  Job job = *share->job;
  job.interval = job.intervals[0];
  List state = {0}, checkpoints = {0};
  Tape tape = {0};
  Checkpoint *now = append(&state, sizeof(Checkpoint));
  for (count first = share->team * LANES; now && first < job.members; first += share->teams * LANES)
    reverse_members(&job, first, now, &checkpoints, &tape, (double *)share->shared, (real *)share->work);
  aligned_free(state.items);
  aligned_free(checkpoints.items);
  aligned_free(tape.items);
  share->lacked_memory = state.has_failed || checkpoints.has_failed || tape.has_failed;
}
