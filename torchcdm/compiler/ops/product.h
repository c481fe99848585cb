/* Matrix products, blocked so that the sums stay in registers.
 *
 * Entries of the left factor are broadcast one by one, so its rows may lie anywhere. Rows of the
 * right factor are read as vectors. Each sum runs over the depth in order, whatever the blocking. */

typedef scalar wide __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(scalar)), may_alias));
#define WIDTH ((int)(VECTOR_BYTES / sizeof(scalar)))
#define MOST_BLOCK_ROWS 6
#define MOST_BLOCK_VECTORS 8
#define UNROLLED(i, n) UNROLL for (int i = 0; i < (n); i++)

/* Left to itself, GCC loads a vector of the right factor again for every row. */
#if (defined(__AVX512F__) && VECTOR_BYTES == 64) || (defined(__AVX__) && VECTOR_BYTES == 32)
#define KEEP_IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define KEEP_IN_REGISTER(value) (void)0
#endif

typedef struct {
  count depth;
  count left_step;          /* Between two entries of a row of the left factor. */
  const int *right_offsets; /* Of the right factor's rows. Null if it comes in packed panels. */
} Depth;

INLINE void product_block(scalar *result, const int *result_rows, const scalar *left,
                          const int *left_rows, const scalar *right, Depth along, int rows,
                          int vectors) {
  wide sums[MOST_BLOCK_ROWS][MOST_BLOCK_VECTORS];
  const scalar *row[MOST_BLOCK_ROWS];
  UNROLLED(r, rows) row[r] = left + left_rows[r];
  UNROLLED(r, rows) UNROLLED(j, vectors) sums[r][j] = (wide){0};

  ROLLED LOOP(d, along.depth) {
    const count offset = along.right_offsets ? along.right_offsets[d] : d * vectors * WIDTH;
    wide factors[MOST_BLOCK_VECTORS];
    UNROLLED(j, vectors) {
      factors[j] = ((const wide *)(right + offset))[j];
      if (rows > 3) KEEP_IN_REGISTER(factors[j]);
    }
    UNROLLED(r, rows) UNROLLED(j, vectors) sums[r][j] += row[r][d * along.left_step] * factors[j];
  }
  UNROLLED(r, rows) UNROLLED(j, vectors) ((wide *)(result + result_rows[r]))[j] = sums[r][j];
}

/* All the rows, for one panel of the right factor, which stays in the cache meanwhile. */
INLINE void product_panel(scalar *result, const int *result_rows, const scalar *left,
                          const int *left_rows, const scalar *right, Depth along, int rows,
                          int block_rows, int vectors) {
  const int last_rows = rows % block_rows;
  const int last = rows - last_rows;
  ROLLED for (int r = 0; r < last; r += block_rows)
    product_block(result, result_rows + r, left, left_rows + r, right, along, block_rows, vectors);
  if (last_rows)
    product_block(result, result_rows + last, left, left_rows + last, right, along, last_rows,
                  vectors);
}

/* Each row of the result is `vectors` long. */
INLINE void product(scalar *result, const int *result_rows, const scalar *left,
                    const int *left_rows, const scalar *right, Depth along, int rows, int vectors,
                    int block_rows, int block_vectors) {
  const int last_vectors = vectors % block_vectors;
  const count last = (vectors - last_vectors) * WIDTH;
  const count right_step = along.right_offsets ? 1 : along.depth;
  ROLLED for (count at = 0; at < last; at += block_vectors * WIDTH)
    product_panel(result + at, result_rows, left, left_rows, right + at * right_step, along, rows,
                  block_rows, block_vectors);
  if (last_vectors)
    product_panel(result + last, result_rows, left, left_rows, right + last * right_step, along,
                  rows, block_rows, last_vectors);
}
