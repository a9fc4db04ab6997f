/* Loops over a network of conductances. See parallel/network.py.

   A rank has `size` nodes. Those from `size` on are its neighbours' nodes. Flows are computed
   from differences, so that a good conductor cannot leak by round-off. */

#include <stdlib.h>

#define NETWORK int size, const int *starts, const int *ends, const double *weights, const double *ground

enum { GROUNDED = -1, UNMATCHED = -2 };

static inline double outflow(NETWORK, const double *values, int node)
{
    double here = values[node], sum = ground[node] * here;
    for (int link = starts[node]; link < starts[node + 1]; link++)
        sum += weights[link] * (here - values[ends[link]]);
    return sum;
}

void network_flows(NETWORK, const double *values, double *flows)
{
    for (int node = 0; node < size; node++)
        flows[node] = outflow(size, starts, ends, weights, ground, values, node);
}

/* One sweep of Gauss and Seidel, in the `direction` 1 or -1. */
void network_sweep(NETWORK, const double *steps, const double *load, int direction, double *values)
{
    for (int node = direction > 0 ? 0 : size - 1; node >= 0 && node < size; node += direction)
        values[node] +=
            steps[node] * (load[node] - outflow(size, starts, ends, weights, ground, values, node));
}

/* Add each node's residual to that of its group. */
void network_restrict(NETWORK, const int *groups, const double *load, const double *values,
                      double *sums)
{
    for (int node = 0; node < size; node++)
        if (groups[node] != GROUNDED)
            sums[groups[node]] +=
                load[node] - outflow(size, starts, ends, weights, ground, values, node);
}

static inline double in_series(double first, double second)
{
    return first > 0 && second > 0 ? first * (second / (first + second)) : 0;
}

/* Put the nodes into groups, mostly pairs, and return their number.

   The strain of a pair is the most by which the smoother, whose diagonal is `masses`, overrates
   the energy of a difference between the two. No strain exceeds `limit`. Nodes that the ground
   alone holds as firmly need no group. */
int network_pair(NETWORK, const double *masses, int limit, int *groups, double *group_masses)
{
    int count = 0;
    for (int node = 0; node < size; node++)
        groups[node] = 3 * ground[node] >= masses[node] ? GROUNDED : UNMATCHED;
    for (int node = 0; node < size; node++) {
        if (groups[node] != UNMATCHED) continue;
        int partner = -1, host = -1;
        double with_partner = limit, with_host = limit;
        for (int link = starts[node]; link < starts[node + 1]; link++) {
            int other = ends[link];
            if (other >= size || groups[other] == GROUNDED) continue;
            int is_free = groups[other] == UNMATCHED;
            double mass = is_free ? masses[other] : group_masses[groups[other]];
            double strain = in_series(masses[node], mass) /
                            (weights[link] + in_series(ground[node], ground[other]));
            /* Near ties go to the first, which keeps the groups of a uniform grid regular. */
            if (is_free && strain < with_partner) partner = other, with_partner = 0.8 * strain;
            if (!is_free && strain < with_host) host = groups[other], with_host = strain;
        }
        if (partner >= 0) {
            groups[node] = groups[partner] = count;
            group_masses[count++] = masses[node] + masses[partner];
        } else if (host >= 0) {
            group_masses[groups[node] = host] += masses[node];
        } else {
            group_masses[groups[node] = count++] = masses[node];
        }
    }
    return count;
}

/* Merge the nodes of each of `count` groups. With the neighbours' groups there are `width`. */
int network_merge(NETWORK, const int *groups, int count, int width, int *new_starts, int *new_ends,
                  double *new_weights, double *new_ground)
{
    int *first = malloc(((size_t)count + size + width + 1) * sizeof *first);
    if (!first) return -1;
    int *next = first + count, *place = next + size, links = 0;
    for (int group = 0; group < count; group++) first[group] = -1;
    for (int group = 0; group < width; group++) place[group] = -1;
    for (int node = size - 1; node >= 0; node--)
        if (groups[node] != GROUNDED) next[node] = first[groups[node]], first[groups[node]] = node;
    for (int group = 0; group < count; group++) {
        new_starts[group] = links;
        new_ground[group] = 0;
        for (int node = first[group]; node >= 0; node = next[node]) {
            new_ground[group] += ground[node];
            for (int link = starts[node]; link < starts[node + 1]; link++) {
                int other = groups[ends[link]];
                if (other == group) continue;
                if (other == GROUNDED) {
                    new_ground[group] += weights[link];
                } else if (place[other] >= new_starts[group]) {
                    new_weights[place[other]] += weights[link];
                } else {
                    new_ends[place[other] = links] = other;
                    new_weights[links++] = weights[link];
                }
            }
        }
    }
    free(first);
    return new_starts[count] = links;
}
