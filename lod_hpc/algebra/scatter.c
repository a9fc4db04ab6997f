/* Indexed additions that NumPy would do through temporary copies. See scatter.py. */

#include <stdint.h>
#include <stdlib.h>

/* Subtract functions on a patch, values[width, size], from the blocks of its members.
   Block m is [its columns, its rim], and its columns include `columns`; both ascend. */
void subtract_from_blocks(int members, const int *starts, const int *variables, int size, int width,
                          const int64_t *columns, const double *values, double **blocks,
                          const int64_t **block_columns)
{
    for (int m = 0; m < members; m++) {
        const int *variable = variables + starts[m];
        int rim = starts[m + 1] - starts[m];
        int64_t place = 0;
        for (int j = 0; j < width; j++) {
            while (block_columns[m][place] != columns[j]) place++;
            double *restrict target = blocks[m] + place * rim;
            const double *restrict source = values + (int64_t)j * size;
            for (int i = 0; i < rim; i++)
                if (variable[i] >= 0) target[i] -= source[variable[i]];
        }
    }
}

/* Add the upper part of panel[height, width] to an upper-triangular CSR matrix, at the rows
   columns[:height]. Rows of one group end in the same pattern, so one search serves them all. */
void add_panel(int height, int width, const int64_t *columns, const double *panel,
               const int64_t *group, const int64_t *row_starts, const int *indices, double *data)
{
    int *from_end = malloc(width * sizeof *from_end);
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
}
