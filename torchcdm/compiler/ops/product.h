/* Matrix products, blocked so that the sums stay in registers.
 *
 * Entries of the left factor are broadcast one by one, so its rows may lie anywhere. Rows of the
 * right factor are read as vectors. Each sum runs over the depth in order, whatever the blocking. */

typedef scalar wide __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(scalar)), may_alias));
#define WIDTH ((int)(VECTOR_BYTES / sizeof(scalar)))
#define MOST_BLOCK_ROWS 6
#define MOST_BLOCK_VECTORS 8
#define UNROLLED(i, n) UNROLL for (int i = 0; i < (n); i++)

/* Left to itself, GCC loads a vector of the right factor again for every row, moves the sums about,
 * and keeps each address as a sum of several registers, of which it then runs out. */
#if (defined(__AVX512F__) && VECTOR_BYTES == 64) || (defined(__AVX__) && VECTOR_BYTES == 32)
#define KEEP_IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define KEEP_IN_REGISTER(value) (void)0
#endif
#define KEEP_ADDRESS(pointer) __asm__("" : "+r"(pointer))

typedef struct {
  count depth;
  count left_step;          /* Between two entries of a row of the left factor. */
  int is_packed;            /* Whether the right factor comes in packed panels. */
  const int *right_offsets; /* Otherwise, those of its rows. */
} Depth;

INLINE void product_block(scalar *result, const int *result_rows, const scalar *left,
                          const int *left_rows, const scalar *right, Depth along, int rows,
                          int vectors) {
  wide sums[MOST_BLOCK_ROWS][MOST_BLOCK_VECTORS];
  const scalar *row[MOST_BLOCK_ROWS];
  UNROLLED(r, rows) {
    row[r] = left + left_rows[r];
    KEEP_ADDRESS(row[r]);
  }
  UNROLLED(r, rows) UNROLLED(j, vectors) sums[r][j] = (wide){0};

  PRAGMA(GCC unroll 2) LOOP(d, along.depth) {
    const scalar *at = right + (along.is_packed ? d * vectors * WIDTH : along.right_offsets[d]);
    if (!along.is_packed) KEEP_ADDRESS(at);
    wide factors[MOST_BLOCK_VECTORS];
    UNROLLED(j, vectors) {
      factors[j] = ((const wide *)at)[j];
      if (rows > 3) KEEP_IN_REGISTER(factors[j]);
    }
    UNROLLED(r, rows) UNROLLED(j, vectors) {
      sums[r][j] += row[r][d * along.left_step] * factors[j];
      KEEP_IN_REGISTER(sums[r][j]);
    }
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
  const count right_step = along.is_packed ? along.depth : 1;
  ROLLED for (count at = 0; at < last; at += block_vectors * WIDTH)
    product_panel(result + at, result_rows, left, left_rows, right + at * right_step, along, rows,
                  block_rows, block_vectors);
  if (last_vectors)
    product_panel(result + last, result_rows, left, left_rows, right + last * right_step, along,
                  rows, block_rows, last_vectors);
}
