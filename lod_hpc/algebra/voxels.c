/* The Q1 stiffness matrix of rectangular cells with a diagonal A, applied without being stored.

   Forces come from the differences along the cells' edges, so constants have exactly none. A cell
   of lower dimension is a cube whose opposite corners coincide along the missing axes. */

#include <stdlib.h>

/* Add the forces of the derivative along the `axis` bit, across which the other two lie. */
static inline void add_axis(double conductance, int axis, int first, int second, const double *u,
                            double *forces)
{
    const int low[4] = {0, first, second, first + second};
    double drops[4], half[4];
    for (int k = 0; k < 4; k++) drops[k] = conductance * (1.0 / 36) * (u[low[k] + axis] - u[low[k]]);
    /* The mass matrix [2 1; 1 2] / 6 along each of the other axes. */
    for (int k = 0; k < 4; k++) half[k] = drops[k] + (drops[k & 2] + drops[k | 1]);
    for (int k = 0; k < 4; k++) {
        double flow = half[k] + (half[k & 1] + half[k | 2]);
        forces[low[k]] -= flow, forces[low[k] + axis] += flow;
    }
}

static inline void cell_forces(const double *conductances, const double *u, double *forces)
{
    for (int corner = 0; corner < 8; corner++) forces[corner] = -0.0;
    add_axis(conductances[0], 1, 2, 4, u, forces);
    add_axis(conductances[1], 2, 1, 4, u, forces);
    add_axis(conductances[2], 4, 1, 2, u, forces);
}

/* On an element, whose `cells` list their nodes and whose `conductances` are [cell, axis]. */
void element_forces(int count, int dimension, const long long *cells, const double *conductances,
                    const double *values, double *forces)
{
    int corners = 1 << dimension;
    for (int cell = 0; cell < count; cell++, cells += corners, conductances += dimension) {
        double along[3], u[8], found[8];
        for (int axis = 0; axis < 3; axis++) along[axis] = axis < dimension ? conductances[axis] : 0;
        if (along[0] + along[1] + along[2] == 0) continue;
        for (int k = 0; k < 8; k++) u[k] = values[cells[k & (corners - 1)]];
        cell_forces(along, u, found);
        for (int k = 0; k < 8; k++) forces[cells[k & (corners - 1)]] += found[k];
    }
}

/* On a brick of `rows` of `width` points, at the `size` ascending `places`.

   A cell is stored at its lowest corner, and its conductances are its `coefficient`, which has one
   component or one for each axis, times the factors [x, 3] `along` and [row, 3] `across` the rows.
   The stride of a missing axis is 0. Forces are summed in a ring of about two planes. */
int brick_forces(int rows, int width, const int *strides, int components, const double *coefficient,
                 const double *along, const double *across, int size, const int *places,
                 const double *values, double *forces)
{
    size_t offsets[8], mask = 1, volume = (size_t)rows * width;
    for (int k = 0; k < 8; k++) offsets[k] = (k & 1) + (k >> 1 & 1) * strides[1] + (k >> 2) * strides[2];
    while (mask < offsets[7] + width) mask = 2 * mask + 1;
    double *ring = calloc(mask + 1, sizeof *ring);
    if (!ring) return -1;
    int node = 0, y = components > 1, z = components - 1;
    for (size_t first = 0; first < volume; first += width, across += 3) {
        for (size_t x = 0, place = first; x + 1 < width && place + offsets[7] < volume; x++, place++) {
            const double *a = coefficient + components * place, *factors = along + 3 * x;
            if (a[0] == 0 && a[y] == 0 && a[z] == 0) continue;
            double u[8], found[8];
            double conductances[3] = {a[0] * (factors[0] * across[0]), a[y] * (factors[1] * across[1]),
                                      a[z] * (factors[2] * across[2])};
            for (int k = 0; k < 8; k++) u[k] = values[place + offsets[k]];
            cell_forces(conductances, u, found);
            for (int k = 0; k < 8; k++) ring[(place + offsets[k]) & mask] += found[k];
        }
        for (; node < size && places[node] < first + width; node++)
            forces[node] = ring[places[node] & mask];
        for (size_t place = first; place < first + width; place++) ring[place & mask] = 0;
    }
    free(ring);
    return 0;
}
