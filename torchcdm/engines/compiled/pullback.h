/* The reverse pass of one derivative. The cotangent of a quantity has `_bar` after its name. */

/* A thread's gradients of what the field reads, summed over the steps of the members in hand. */
typedef struct {
  real *own;      /* Of the present input, and of the parameters. */
  real *weights;  /* Of the weights that are read one by one. */
  real *products; /* Of those of dense layers, which only a large kernel has. */
  real is_live;   /* The lanes that the present step counts for. Others may hold NaN. */
} Gradients;

INLINE void add_where(real is_live, const real *RESTRICT terms, real *RESTRICT sums, count n) {
  EACH(i, n) sums[i] += LANES > 1 ? r_where(is_live, terms[i], S(0)) : terms[i];
}

/* For Tr A = Σ eᵢ·Aeᵢ, as `trace_of_jacobian` takes it. */
INLINE void pull_back_trace(Constants c, Gradients g, real t, const real *x, real trace_bar,
                            real *x_bar, real *work) {
  ARRAY(axes, FRAME);
  ARRAY(images_bar, FRAME);
  ARRAY(term, NX);
  ARRAY(own_bar, NU + NP);
  ARRAY(weights_bar, TRACE_WEIGHTS);
  for (count first = 0; first < NX; first += NK) {
    LOOP(j, NK) EACH(i, NV) axes[j * NV + i] = S(i == first + j && i < NX);
    EACH(i, FRAME) images_bar[i] = trace_bar * axes[i];
    pull_back_jacobian(c.pool, c.tables, &t, x, axes, c.own, images_bar, term, own_bar, weights_bar,
                       g.products + FIELD_PRODUCTS, work);
    EACH(i, NX) x_bar[i] += term[i];
    add_where(g.is_live, own_bar, g.own, NU + NP);
    add_where(g.is_live, weights_bar, g.weights + FIELD_WEIGHTS, TRACE_WEIGHTS);
  }
}

/* ȳ, from the cotangent of the slope that `derive` gives at y. */
CALLED void pull_back(Constants c, Gradients g, real t, const real *RESTRICT y,
                      const real *RESTRICT slope_bar, real *RESTRICT y_bar, real *work) {
  const real *frame = y + NX, *sums_bar = slope_bar + NX + FRAME;
  ARRAY(observed_bar, TURNS * FRAME);
  ARRAY(own_bar, NU + NP);
  ARRAY(weights_bar, FIELD_WEIGHTS);
  if (TURNS) { /* The sums hold Sᵢⱼ = vᵢ·Ovⱼ. */
    EACH(i, FRAME) observed_bar[i] = S(0);
    LOOP(i, NK) LOOP(j, NK) EACH(p, NV)
      observed_bar[j * NV + p] += sums_bar[TRACE + i * NK + j] * frame[i * NV + p];
  }
  pull_back_field(c.pool, c.tables, &t, y, frame, c.own, slope_bar, slope_bar + NX, observed_bar,
                  y_bar, y_bar + NX, own_bar, weights_bar, g.products, work);
  add_where(g.is_live, own_bar, g.own, NU + NP);
  add_where(g.is_live, weights_bar, g.weights, FIELD_WEIGHTS);
  EACH(i, SUMS) y_bar[NX + FRAME + i] = S(0);

  if (TURNS) {
    ARRAY(unused, SLOPE_SIZE);
    ARRAY(observed, FRAME);
    field(c.pool, c.tables, &t, y, frame, c.own, unused, unused + NX, observed, unused + BRANCH, work);
    LOOP(i, NK) LOOP(j, NK) EACH(p, NV)
      y_bar[NX + i * NV + p] += sums_bar[TRACE + i * NK + j] * observed[j * NV + p];
  }
  if (TRACE) pull_back_trace(c, g, t, y, sums_bar[0], y_bar, work);
}
