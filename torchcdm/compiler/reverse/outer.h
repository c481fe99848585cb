/* sums += Σ xᵀg, over rows x and g that lie anywhere in `work`. A block of the sums stays in
 * registers while all the rows pass. */

typedef scalar Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(scalar)), may_alias));
#define OUTER_ROWS 4
#define OUTER_VECTORS 3
#define IN_BLOCK(i, n) UNROLL for (int i = 0; i < (n); i++)

INLINE void add_outer_block(Vector *sums, count stride, const scalar *x, const int *x_rows,
                            const scalar *g, const int *g_rows, count rows, int tall, int wide) {
  Vector block[OUTER_ROWS][OUTER_VECTORS];
  IN_BLOCK(d, tall) IN_BLOCK(j, wide) block[d][j] = sums[d * stride + j];
  ROLLED LOOP(r, rows) {
    const scalar *left = x + x_rows[r];
    Vector right[OUTER_VECTORS];
    IN_BLOCK(j, wide) right[j] = ((const Vector *)(g + g_rows[r]))[j];
    IN_BLOCK(d, tall) IN_BLOCK(j, wide) block[d][j] += left[d] * right[j];
  }
  IN_BLOCK(d, tall) IN_BLOCK(j, wide) sums[d * stride + j] = block[d][j];
}

INLINE void add_outer_band(Vector *sums, const scalar *x, const int *x_rows, const scalar *g,
                           const int *g_rows, count rows, int tall, count vectors) {
  const count last = vectors - vectors % OUTER_VECTORS;
  ROLLED for (count j = 0; j < last; j += OUTER_VECTORS)
    add_outer_block(sums + j, vectors, x, x_rows, (const scalar *)((const Vector *)g + j), g_rows,
                    rows, tall, OUTER_VECTORS);
  if (last < vectors)
    add_outer_block(sums + last, vectors, x, x_rows, (const scalar *)((const Vector *)g + last),
                    g_rows, rows, tall, vectors - last);
}

/* The sums have `depth` rows, each of so many vectors. */
INLINE void add_outer_products(scalar *sums, const scalar *work, const int *x_rows,
                               const int *g_rows, count rows, count depth, count vectors) {
  const count last = depth - depth % OUTER_ROWS;
  ROLLED for (count d = 0; d < last; d += OUTER_ROWS)
    add_outer_band((Vector *)sums + d * vectors, work + d, x_rows, work, g_rows, rows, OUTER_ROWS,
                   vectors);
  if (last < depth)
    add_outer_band((Vector *)sums + last * vectors, work + last, x_rows, work, g_rows, rows,
                   depth - last, vectors);
}
