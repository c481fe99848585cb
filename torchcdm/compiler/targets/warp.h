/* The arrays and loops of real.h, for the 32 threads of a warp that share one member.
 *
 * Every thread runs all the text and has its own copy of each variable, so all take the same
 * branches. Arrays are common to them. Whatever writes one has a barrier on both sides, so any
 * thread may read any entry at any other time. */

#define WARP_SIZE 32
#define ALL_THREADS 0xffffffffu
#define THREAD ((int)threadIdx.x)

/* A restricted pointer would let the compiler keep, past a barrier, what another thread changes. */
#undef RESTRICT
#define RESTRICT

/* The arrays are in memory, so unrolling would only slow the build. */
#undef LOOP
#define LOOP(i, n) ROLLED for (count i = 0; i < (n); i++)

#define PADDED(size) (size)
#if IN_SHARED_MEMORY /* A block is one warp, so this is the member's own. */
#define ARRAY(name, size) __shared__ real name[(size) + 1]
#else
#define ARRAY(name, size) \
  real *name = work;      \
  work += (size)
#endif

/* Run the next statement, and then `after`. */
#define FOLLOWED_BY(after) for (int is_first = 1; is_first; is_first = 0, after)
#define BETWEEN_BARRIERS if (__syncwarp(), 0) {} else FOLLOWED_BY(__syncwarp())
#define OWN_TURNS(i, n) ROLLED for (int i = THREAD; i < (n); i += WARP_SIZE)

#define EACH(i, n) BETWEEN_BARRIERS OWN_TURNS(i, n)
#define SPREAD(i, n) EACH(i, n)
#define EACH_COLUMN(c, n) EACH(c, n)
#define ONCE BETWEEN_BARRIERS if (THREAD != 0) {} else
#define REPEAT(c, n) ROLLED for (int c = 0; c < (n); c++)

/* Three nested loops as one, so that short ones together keep all the threads busy. */
#define GRID(a, na, b, nb, c, nc)                                                       \
  EACH(turn, (na) * (nb) * (nc))                                                        \
  for (unsigned a = (unsigned)turn / ((nb) * (nc)), b = (unsigned)turn / (nc) % (nb),   \
                c = (unsigned)turn % (nc), is_first = 1; is_first; is_first = 0)

/* Each pair of threads combines the same two numbers, so all end with the same bits. */
#define DEFINE_REDUCTION(name, combined)                               \
  INLINE scalar name(scalar own) {                                     \
    UNROLL for (int apart = WARP_SIZE / 2; apart; apart /= 2) {        \
      const scalar other = __shfl_xor_sync(ALL_THREADS, own, apart);   \
      own = combined;                                                  \
    }                                                                  \
    return own;                                                        \
  }
DEFINE_REDUCTION(sum_of_warp, own + other)
DEFINE_REDUCTION(max_of_warp, other > own ? other : own)

/* Up to so many turns take less time than the five exchanges, so each thread does them all. */
#define FEW_TURNS 8
#define REDUCE_BY(of_warp, result, i, n)                            \
  FOLLOWED_BY(result = (n) <= FEW_TURNS ? result : of_warp(result)) \
  for (int i = (n) <= FEW_TURNS ? 0 : THREAD; i < (n); i += (n) <= FEW_TURNS ? 1 : WARP_SIZE)
#define SUM_OVER(sum, i, n) REDUCE_BY(sum_of_warp, sum, i, n)
#define MAX_OVER(largest, i, n) REDUCE_BY(max_of_warp, largest, i, n)
