/* Matrix products on a warp. Each thread sums one tile of the result in its registers.
 *
 * Neighbouring threads take neighbouring columns, so together they read a row of the right factor
 * at once, and all read the same entry of the left one. A tile that overhangs the edge repeats the
 * last row or column, and does not store it. */

typedef struct {
  int depth;
  int left_step;            /* Between two entries of a row of the left factor. */
  int is_packed;            /* Whether the right factor's rows follow each other. */
  const int *right_offsets; /* Otherwise, where they are. */
} Depth;

INLINE int within(int index, int size) { return index < size ? index : size - 1; }

/* The tile at (down, across) of a result with so many ROWS of this LENGTH. */
template <int ROWS, int LENGTH, int TILE_ROWS, int TILE_COLUMNS>
INLINE void product_tile(scalar *result, const int *result_rows, const scalar *left,
                         const int *left_rows, const scalar *right, Depth along, int down,
                         int across) {
  const int first_row = down * TILE_ROWS;
  const int column_step = (LENGTH + TILE_COLUMNS - 1) / TILE_COLUMNS;
  int row[TILE_ROWS], column[TILE_COLUMNS];
  UNROLL for (int r = 0; r < TILE_ROWS; r++) row[r] = left_rows[within(first_row + r, ROWS)];
  UNROLL for (int j = 0; j < TILE_COLUMNS; j++) column[j] = within(across + j * column_step, LENGTH);

  scalar sums[TILE_ROWS][TILE_COLUMNS] = {};
  PRAGMA(unroll 4) for (int d = 0; d < along.depth; d++) {
    const scalar *factors = right + (along.is_packed ? d * LENGTH : along.right_offsets[d]);
    UNROLL for (int r = 0; r < TILE_ROWS; r++)
      UNROLL for (int j = 0; j < TILE_COLUMNS; j++)
        sums[r][j] += left[row[r] + d * along.left_step] * factors[column[j]];
  }

  UNROLL for (int r = 0; r < TILE_ROWS; r++)
    UNROLL for (int j = 0; j < TILE_COLUMNS; j++)
      if (first_row + r < ROWS && across + j * column_step < LENGTH)
        result[result_rows[first_row + r] + column[j]] = sums[r][j];
}

/* One entry of a product with a matrix in compressed rows. */
INLINE scalar sparse_row(const int *row_ends, const int *columns, const scalar *entries, int row,
                         const scalar *vector) {
  scalar sum = 0;
  for (int entry = row ? row_ends[row - 1] : 0; entry < row_ends[row]; entry++)
    sum += entries[entry] * vector[columns[entry]];
  return sum;
}
