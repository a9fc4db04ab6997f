/* Indexed additions that NumPy would do through temporary copies. See scatter.py.
   A function that allocates returns −1 if memory runs out. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* target[rows, columns] += source, without the rows that are −1. All matrices here are row-major. */
void add_at(int height, int width, const int64_t *rows, const int64_t *columns, const double *source,
            double *target, int stride)
{
    for (int64_t i = 0; i < height; i++)
        for (int j = 0; j < width && rows[i] >= 0; j++) target[rows[i] * stride + columns[j]] += source[i * width + j];
}

/* Keep those of the ascending `columns` that `others` has too, and return their number. */
static int64_t intersect(int64_t *columns, int64_t count, const int64_t *others, const int64_t *end)
{
    int64_t kept = 0;
    for (int64_t j = 0; j < count; j++) {
        while (others < end && *others < columns[j]) others++;
        if (others < end && *others == columns[j]) columns[kept++] = columns[j];
    }
    return kept;
}

/* Set p is the intersection of the given sets `sources[source_starts[p] : source_starts[p + 1]]`. */
void intersect_sets(int count, const int64_t *source_starts, const int64_t *sources, const int64_t *given_starts,
                    const int64_t *given, int64_t *starts, int64_t *columns)
{
    for (int p = 0; p < count; p++) {
        const int64_t *span = given_starts + sources[source_starts[p]];
        int64_t size = span[1] - span[0];
        memcpy(columns + starts[p], given + span[0], size * sizeof *given);
        for (int64_t s = source_starts[p] + 1; s < source_starts[p + 1]; s++)
            size = intersect(columns + starts[p], size, given + given_starts[sources[s]], given + given_starts[sources[s] + 1]);
        starts[p + 1] = starts[p] + size;
    }
}

/* Piece p has the rows and the columns from its two starts to those of p + 1. */
typedef struct {
    const int64_t *row_starts, *column_starts, *columns;
    double **values;
} Pieces;

/* Add `scale` times a matrix to the `chosen` pieces or, if that is 0, copy them into the matrix.
   Row i of the c-th has the row rows[firsts[c] + i] there. Columns that one lacks are left out. */
int transfer(const Pieces *pieces, int count, const int64_t *chosen, const int64_t *firsts, const int64_t *rows,
             int width, const int64_t *columns, double *matrix, double scale)
{
    struct { int64_t here, there, length; } *runs = malloc((width + 1) * sizeof *runs);
    if (!runs) return -1;
    for (int c = 0; c < count; c++) {
        int64_t p = chosen[c], size = pieces->column_starts[p + 1] - pieces->column_starts[p], found = 0;
        const int64_t *own = pieces->columns + pieces->column_starts[p];
        for (int64_t here = 0, there = 0; here < size && there < width;) {
            int64_t length = 0;
            while (here + length < size && there + length < width && own[here + length] == columns[there + length]) length++;
            if (length) runs[found++] = (__typeof__(*runs)){here, there, length}, here += length, there += length;
            else if (own[here] < columns[there]) here++;
            else there++;
        }
        for (int64_t i = 0; i < pieces->row_starts[p + 1] - pieces->row_starts[p]; i++)
            for (int r = 0; r < found; r++) {
                double *restrict ours = pieces->values[p] + i * size + runs[r].here;
                double *restrict theirs = matrix + rows[firsts[c] + i] * width + runs[r].there;
                if (scale == 0) {
                    memcpy(theirs, ours, runs[r].length * sizeof *ours);
                    continue;
                }
                /* The pieces are not in the cache, so fetch the same run two rows on. */
                for (int64_t j = 0; j < runs[r].length + 7; j += 8) __builtin_prefetch(ours + 2 * size + j);
                for (int64_t j = 0; j < runs[r].length; j++) ours[j] += scale * theirs[j];
            }
    }
    free(runs);
    return 0;
}

static double dot(const double *a, const double *b, int64_t size)
{
    double sums[8] = {0}, sum = 0;
    int64_t j = 0;
    for (; j + 8 <= size; j += 8)
        for (int lane = 0; lane < 8; lane++) sums[lane] += a[j + lane] * b[j + lane];
    for (; j < size; j++) sum += a[j] * b[j];
    for (int lane = 0; lane < 8; lane++) sum += sums[lane];
    return sum;
}

/* y = P x for the `chosen` pieces, whose rows follow each other in y, or x += Pᵀ y if `transposed`.
   Both have `width` columns, and the row of x for each of the pieces' columns is in `places`. */
void multiply_pieces(const Pieces *pieces, int transposed, int count, const int64_t *chosen, const int *places,
                     int width, double *x, double *y, double *restrict work)
{
    for (int c = 0; c < count; c++) {
        int64_t p = chosen[c], size = pieces->column_starts[p + 1] - pieces->column_starts[p];
        int64_t height = pieces->row_starts[p + 1] - pieces->row_starts[p];
        const int *place = places + pieces->column_starts[p];
        for (int k = 0; k < width; k++) {
            const double *row = pieces->values[p];
            for (int64_t j = 0; j < size; j++) work[j] = transposed ? 0 : x[(int64_t)place[j] * width + k];
            for (int64_t i = 0; i < height; i++, row += size)
                if (!transposed) y[i * width + k] = dot(row, work, size);
                else for (int64_t j = 0; j < size; j++) work[j] += y[i * width + k] * row[j];
            for (int64_t j = 0; j < size && transposed; j++) x[(int64_t)place[j] * width + k] += work[j];
        }
        y += height * width;
    }
}

/* Add the upper part of panel[height, width] to an upper-triangular CSR matrix, at the rows
   columns[:height]. Rows of one group end in the same pattern, so one search serves them all. */
int add_panel(int height, int width, const int64_t *columns, const double *panel,
              const int64_t *group, const int64_t *row_starts, const int *indices, double *data)
{
    int *from_end = malloc((width + 1) * sizeof *from_end);
    if (!from_end) return -1;
    for (int i = 0; i < height; i++) {
        int64_t row = columns[i], end = row_starts[row + 1];
        if (i == 0 || group[row] != group[columns[i - 1]])
            for (int64_t j = i, place = row_starts[row]; j < width; j++) {
                while (indices[place] != columns[j]) place++;
                from_end[j] = place - end;
            }
        double *restrict target = data + end;
        const double *restrict source = panel + (int64_t)i * width;
        for (int j = i; j < width; j++) target[from_end[j]] += source[j];
    }
    free(from_end);
    return 0;
}
