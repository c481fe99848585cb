/* Reading and writing at places that are computed. A place that is NaN or out of range touches no
 * memory, and gives NaN. */

/* An index along an axis of this size. As in Python, a negative one counts from the end. */
INLINE real r_checked_index(real index, real size) {
  real place = CHOOSE(index < S(0), index + size, index);
  return CHOOSE((place >= S(0)) & (place < size), place, S(NOT_A_NUMBER));
}

#define IS_WITHIN(place, size) ((place) >= 0 && (place) < (size))

/* A table is an array of scalars that all members share, or of reals. */
#define SHARED_ENTRY(entry, l) (entry)
#define OWN_ENTRY(entry, l) LANE(entry, l)

/* result[q] = table[places[q]], for rows of `width` entries. */
#define DEFINE_LOOKUP(name, type, ENTRY)                                                         \
  INLINE void name(real *result, const type *table, const real *places, count queries,           \
                   count rows, count width) {                                                    \
    LOOP(q, queries) MEMBERS(l) {                                                                \
      const scalar place = LANE(places[q], l);                                                   \
      const int is_valid = IS_WITHIN(place, rows);                                               \
      const type *row = table + (is_valid ? (count)place : 0) * width;                           \
      LOOP(j, width) LANE(result[q * width + j], l) = is_valid ? ENTRY(row[j], l) : NOT_A_NUMBER; \
    }                                                                                            \
  }
DEFINE_LOOKUP(look_up_shared, scalar, SHARED_ENTRY)
DEFINE_LOOKUP(look_up_own, real, OWN_ENTRY)

/* How many entries of a sorted row are below each value, or not above it if `right` is set. */
#define DEFINE_SEARCH(name, type, ENTRY)                                                      \
  INLINE void name(real *result, const type *sorted, const real *values, count rows,          \
                   count length, count queries, int right) {                                  \
    LOOP(q, rows * queries) MEMBERS(l) {                                                      \
      const type *row = sorted + q / queries * length;                                        \
      const scalar value = LANE(values[q], l);                                                \
      count low = 0, high = length;                                                           \
      while (low < high) {                                                                    \
        const count middle = (low + high) / 2;                                                \
        const scalar entry = ENTRY(row[middle], l);                                           \
        if (right ? entry > value : entry >= value) high = middle;                            \
        else low = middle + 1;                                                                \
      }                                                                                       \
      LANE(result[q], l) = (scalar)low;                                                       \
    }                                                                                         \
  }
DEFINE_SEARCH(search_shared, scalar, SHARED_ENTRY)
DEFINE_SEARCH(search_own, real, OWN_ENTRY)

/* result[places[q]] += terms[q], from zero. */
INLINE void scatter_sum(real *result, const real *terms, const real *places, count queries,
                        count size) {
  LOOP(i, size) result[i] = S(0);
  LOOP(q, queries) MEMBERS(l) {
    const scalar place = LANE(places[q], l);
    if (IS_WITHIN(place, size)) LANE(result[(count)place], l) += LANE(terms[q], l);
    else LANE(result[0], l) = NOT_A_NUMBER;
  }
}
