/* out = in·W for all the frame's columns at once, blocked so that the sums stay in registers. */

#if !SMALL
typedef scalar wide __attribute__((vector_size(VECTOR), aligned(sizeof(scalar)), may_alias));
#define WIDTH ((int)(VECTOR / sizeof(scalar)))
#define UNROLLED(i, n) UNROLL for (int i = 0; i < (n); i++)

/* Left to itself, GCC loads a weight again for every row. */
#if (defined(__AVX512F__) && VECTOR == 64) || (defined(__AVX__) && VECTOR == 32)
#define IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define IN_REGISTER(value) (void)0
#endif

INLINE void dense_block(scalar *RESTRICT out, const scalar *RESTRICT in, const wide *RESTRICT panel,
                        int rows, count depth, count stride, int vectors) {
  wide sums[6][8], weights[8];
  UNROLLED(r, rows) UNROLLED(j, vectors) sums[r][j] = (wide){0};
  PRAGMA(GCC unroll 1) LOOP(d, depth) {
    UNROLLED(j, vectors) {
      weights[j] = panel[d * vectors + j];
      if (rows > 3) IN_REGISTER(weights[j]);
    }
    UNROLLED(r, rows) UNROLLED(j, vectors) sums[r][j] += in[r * depth + d] * weights[j];
  }
  UNROLLED(r, rows) UNROLLED(j, vectors) ((wide *)(out + r * stride))[j] = sums[r][j];
}

/* W comes as panels that are `vectors` wide, each stored row by row. */
INLINE void dense(scalar *RESTRICT out, const scalar *RESTRICT in, const scalar *RESTRICT weights,
                  int rows, count depth, count stride, int vectors) {
  const int blocks = (rows + 5) / 6, tall = (rows + blocks - 1) / blocks, last = rows % tall;
  PRAGMA(GCC unroll 1) for (count at = 0; at < stride; at += vectors * WIDTH) {
    const wide *panel = (const wide *)(weights + at * depth);
    PRAGMA(GCC unroll 1) for (int r = 0; r + tall <= rows; r += tall)
      dense_block(out + r * stride + at, in + r * depth, panel, tall, depth, stride, vectors);
    if (last)
      dense_block(out + (rows - last) * stride + at, in + (rows - last) * depth, panel, last, depth,
                  stride, vectors);
  }
}
#endif
