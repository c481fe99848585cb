/* A constant sparse matrix in compressed rows, times several vectors at once.
 *
 * The vectors are first interleaved, so that each entry of the matrix is one multiply-add for each
 * of the machine's vectors of them. Their number is rounded up to a multiple of WIDTH. */

#define MOST_SPARSE_SUMS 8

typedef struct {
  const int *row_ends, *columns;
  const scalar *entries;
  count rows, width;
} SparseMatrix;

/* `results` and `vectors` hold the offsets of `given` vectors within `work`. */
INLINE void sparse_product(scalar *work, const int *results, const int *vectors, SparseMatrix matrix,
                           scalar *RESTRICT interleaved, int given) {
  const int sum_count = (given + WIDTH - 1) / WIDTH;
  const int padded = sum_count * WIDTH;
  ROLLED LOOP(i, matrix.width) {
    UNROLL for (int v = 0; v < padded; v++)
      interleaved[i * padded + v] = v < given ? work[vectors[v] + i] : 0;
  }

  count entry = 0;
  ROLLED LOOP(i, matrix.rows) {
    wide sums[MOST_SPARSE_SUMS];
    UNROLLED(j, sum_count) sums[j] = (wide){0};
    for (const count end = matrix.row_ends[i]; entry < end; entry++) {
      const wide *column = (const wide *)(interleaved + matrix.columns[entry] * padded);
      UNROLLED(j, sum_count) sums[j] += matrix.entries[entry] * column[j];
    }
    UNROLLED(v, given) work[results[v] + i] = sums[v / WIDTH][v % WIDTH];
  }
}
