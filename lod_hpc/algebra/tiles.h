/* The dense algebra of a front, in tiles that stay in the registers.

   Most fronts have at most a few hundred pivots. There BLAS spends as long on packing and on its
   triangular kernels as on the products. A front here is a column-major panel of `k` pivot rows
   and `u` further ones. See dissection.c.

   The including file names a processor's TARGET, the LANES of its vectors, and a SUFFIX for the
   two functions that are made for it. A tile has three vectors, and meets LANES columns at once. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef GENERIC_VECTORS /* for any processor, so that tests can run the tiles of all */
#define WIDE
#else
#define WIDE __attribute__((target(TARGET)))
#endif
#define INLINE static inline __attribute__((always_inline)) WIDE
#define UNROLLED(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

enum { ROWS = 3 * LANES, COLUMNS = LANES, STRIP = 48 };
typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef Vector Column[3]; /* of a tile; a narrow tile uses only its first `vectors` */

INLINE int least(int a, int b) { return a < b ? a : b; }

/* sums[c] = −Σ_p tile[p] · b[c][p · step] */
INLINE void multiply(Column *sums, int vectors, int depth, const Column *tile, const double *const *b, int64_t step)
{
    Column held[COLUMNS] = {0};
#pragma GCC unroll 1 /* nearly all registers are in use */
    for (int64_t p = 0; p < depth; p++) {
        Column a;
        UNROLLED(v, vectors) a[v] = tile[p][v];
        UNROLLED(c, COLUMNS) UNROLLED(v, vectors) held[c][v] -= a[v] * b[c][p * step];
    }
    UNROLLED(c, COLUMNS) UNROLLED(v, vectors) sums[c][v] = held[c][v];
}

/* The same, where b is the rows from `row` on of another tile. */
INLINE void multiply_packed(Column *sums, int depth, const Column *tile, const double *row)
{
    const double *b[COLUMNS];
    UNROLLED(c, COLUMNS) b[c] = row + c;
    multiply(sums, 3, depth, tile, b, ROWS);
}

INLINE void load(Column to, const double *from, int count)
{
    if (count == ROWS)
        UNROLLED(v, 3) to[v] = ((const Vector *)from)[v];
    else
        for (int i = 0; i < ROWS; i++) ((double *)to)[i] = i < count ? from[i] : 0;
}

INLINE void store(double *to, const Column from, int count)
{
    if (count == ROWS)
        UNROLLED(v, 3) ((Vector *)to)[v] = from[v];
    else
        for (int i = 0; i < ROWS; i++)
            if (i < count) to[i] = ((const double *)from)[i];
}

/* Turn the columns below `end` of a tile into the factor's, given the tiles of `pivots` above it.
   From the column `first_own` on, the tile holds the diagonal. Returns whether that is positive. */
INLINE int eliminate(Column *tile, int end, int first_own, const Column *pivots, int k, double *inverses)
{
    for (int j = 0; j < end; j += COLUMNS) {
        const double *row = (const double *)(pivots + (int64_t)(j / ROWS) * k) + j % ROWS;
        Column sums[COLUMNS];
        multiply_packed(sums, j, tile, row);
        UNROLLED(c, COLUMNS) if (j + c < end) {
            UNROLLED(v, 3) sums[c][v] += tile[j + c][v];
            UNROLLED(e, c) UNROLLED(v, 3) sums[c][v] -= sums[e][v] * row[(j + e) * ROWS + c];
            if (j >= first_own) {
                UNROLLED(v, 3) tile[j + c][v] = sums[c][v];
                double square = row[(j + c) * ROWS + c];
                if (!(square > 0)) return 0;
                inverses[j + c] = 1 / sqrt(square);
            }
            UNROLLED(v, 3) tile[j + c][v] = sums[c][v] *= inverses[j + c];
        }
    }
    return 1;
}

/* The lower triangle of −A Bᵀ, for ROWS columns from `first` on, from packed tiles. */
INLINE void multiply_lower(double *result, int stride, int size, int first, int depth, const Column *a, const Column *b)
{
    for (int i = first; i < size; i += ROWS)
        for (int j = first; j < least(first + ROWS, size); j += COLUMNS) {
            Column sums[COLUMNS];
            multiply_packed(sums, depth, a + (int64_t)(i / ROWS) * depth, (const double *)b + j - first);
            UNROLLED(c, COLUMNS) if (j + c < size)
                store(result + (int64_t)(j + c - first) * stride + i, sums[c], least(ROWS, size - i));
        }
}

/* Factorise the panel [L; C], and set the lower triangle of `update` to −C Cᵀ. Returns 0, or 1 if
   a pivot is not positive. `work` has (k + u + 2 · ROWS + 1) · k entries. */
WIDE int SUFFIX(factorise_tiles)(int k, int u, double *panel, double *update, double *work)
{
    int height = k + u;
    Column *pivots = (Column *)work, *rest = pivots + (int64_t)(k + ROWS - 1) / ROWS * k;
    double *inverses = (double *)(rest + (int64_t)(u + ROWS - 1) / ROWS * k);
    Column *tile = pivots;
    for (int i = 0, count; i < height; i += count, tile += k) {
        count = least(ROWS, (i < k ? k : height) - i);
        int end = least(k, i + count);
        for (int j = 0; j < end; j++) load(tile[j], panel + (int64_t)j * height + i, count);
        if (!eliminate(tile, end, i, pivots, k, inverses)) return 1;
        for (int j = 0; j < end; j++) store(panel + (int64_t)j * height + i, tile[j], count);
    }
    for (int j = 0; j < u; j += ROWS)
        multiply_lower(update + (int64_t)j * u, u, u, j, k, rest, rest + (int64_t)(j / ROWS) * k);
    return 0;
}

/* In the sweeps a tile has ROWS right-hand sides. These two do the front's rows from `first` to `end`. */

INLINE void forward_tile(int vectors, int k, int height, int first, int end, const double *panel, Column *tile)
{
    for (int j = first; j < end; j += COLUMNS) {
        const double *b[COLUMNS];
        UNROLLED(c, COLUMNS) b[c] = panel + least(j + c, end - 1);
        Column sums[COLUMNS];
        multiply(sums, vectors, least(j, k), tile, b, height);
        UNROLLED(c, COLUMNS) if (j + c < end) {
            UNROLLED(v, vectors) sums[c][v] += tile[j + c][v];
            if (j < k) {
                UNROLLED(e, c) UNROLLED(v, vectors) sums[c][v] -= sums[e][v] * b[c][(int64_t)(j + e) * height];
                double inverse = 1 / b[c][(int64_t)(j + c) * height];
                UNROLLED(v, vectors) sums[c][v] *= inverse;
            }
            UNROLLED(v, vectors) tile[j + c][v] = sums[c][v];
        }
    }
}

INLINE void backward_tile(int vectors, int height, int first, int end, const double *panel, Column *tile)
{
    for (; end > first; end -= COLUMNS) {
        const double *b[COLUMNS];
        UNROLLED(c, COLUMNS) b[c] = panel + (int64_t)(end - 1 - least(c, end - 1)) * height + end;
        Column sums[COLUMNS];
        multiply(sums, vectors, height - end, tile + end, b, 1);
        UNROLLED(c, COLUMNS) if (end - c > first) {
            UNROLLED(v, vectors) sums[c][v] += tile[end - 1 - c][v];
            UNROLLED(e, c) UNROLLED(v, vectors) sums[c][v] -= sums[e][v] * b[c][-1 - e];
            double inverse = 1 / b[c][-1 - c];
            UNROLLED(v, vectors) tile[end - 1 - c][v] = sums[c][v] *= inverse;
        }
    }
}

INLINE int is_zero(const Column *tile, int count)
{
    for (int i = 0; i < count * ROWS; i++)
        if (((const double *)tile)[i] != 0) return 0;
    return 1;
}

/* One right-hand side is limited by the memory, so the vectors run down the panel's columns. */
INLINE void sweep_one(int is_forward, int k, int u, const double *panel, const int *rows, double *x, double *restrict values)
{
    int height = k + u;
    for (int i = 0; i < height; i++) values[i] = x[rows[i]];
    if (is_forward)
        for (int j = 0; j < k; j++) {
            const double *column = panel + (int64_t)j * height;
            double value = values[j] /= column[j];
            for (int i = j + 1; i < height; i++) values[i] -= column[i] * value;
        }
    else
        for (int j = k - 1; j >= 0; j--) {
            const double *column = panel + (int64_t)j * height;
            Vector sums = {0};
            int i = height;
            for (; i - LANES > j; i -= LANES)
                sums += *(const Vector *)(column + i - LANES) * *(const Vector *)(values + i - LANES);
            double sum = 0;
            UNROLLED(lane, LANES) sum += sums[lane];
            while (--i > j) sum += column[i] * values[i];
            values[j] = (values[j] - sum) / column[j];
        }
    for (int i = 0; i < (is_forward ? height : k); i++) x[rows[i]] = values[i];
}

/* One front's part of a forward or backward substitution in x, whose `rows` are the front's.
   `work` has (k + u) · (width + ROWS − 1) entries. */
WIDE void SUFFIX(sweep_tiles)(int is_forward, int k, int u, const double *panel, const int *rows, double *x, int width, double *work)
{
    if (width == 1) return sweep_one(is_forward, k, u, panel, rows, x, work);
    int64_t height = k + u, changed = is_forward ? height : k;
    Column *tiles = (Column *)work;
    for (int i = 0; i < height; i++)
        for (int j = 0; j < width; j += ROWS)
            load(tiles[j / ROWS * height + i], x + (int64_t)rows[i] * width + j, least(ROWS, width - j));
    char is_idle[width / ROWS + 1]; /* most right-hand sides are loaded on few elements */
    for (int j = 0; j < width; j += ROWS) is_idle[j / ROWS] = is_forward && is_zero(tiles + j / ROWS * height, k);
    /* A strip of the panel stays in the cache while all tiles pass. */
    for (int done = 0, count; done < changed; done += count) {
        count = least(STRIP, (done < k ? k : height) - done);
        for (int j = 0; j < width; j += ROWS)
            UNROLLED(fewer, 3) if (!is_idle[j / ROWS] && (least(ROWS, width - j) + LANES - 1) / LANES == 3 - fewer) {
                Column *tile = tiles + j / ROWS * height;
                if (is_forward) forward_tile(3 - fewer, k, height, done, done + count, panel, tile);
                else backward_tile(3 - fewer, height, k - done - count, k - done, panel, tile);
            }
    }
    for (int i = 0; i < changed; i++)
        for (int j = 0; j < width; j += ROWS)
            store(x + (int64_t)rows[i] * width + j, tiles[j / ROWS * height + i], least(ROWS, width - j));
}
