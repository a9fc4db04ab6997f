/* Loops over a network of conductances. See parallel/network.py and parallel/stencil.py.

   A rank has `size` nodes. Those from `size` on are its neighbours' nodes. Flows are computed
   from differences, so that a good conductor cannot leak by round-off. */

#include <stdlib.h>

enum { GROUNDED = -1, UNMATCHED = -2 };

/* The links are sparse rows or, if there is a `dimension`, those between the points of a grid.
   There a node's value stands at its place in an array of all points. */
typedef struct {
    int size, dimension;
    const double *ground;
    const int *starts, *ends;
    const double *weights;
    const int *places, *numbers; /* of each node, and of each point, which may be GROUNDED */
    const float *ahead[3];       /* the link from each point to the next, in `units` */
    double units[3];
    int strides[3];
} Network;

typedef struct {
    int count, grid_ends[6];
    const int *ends;
    const double *weights;
    double ground, grid_weights[6];
} Row;

static inline int place_of(const Network *net, int node)
{
    return net->dimension ? net->places[node] : node;
}

/* The links of a node, in either form. */
static inline void read_row(const Network *net, int node, Row *row)
{
    row->ground = net->ground[node];
    if (!net->dimension) {
        int first = net->starts[node];
        row->count = net->starts[node + 1] - first;
        row->ends = net->ends + first, row->weights = net->weights + first;
        return;
    }
    int place = net->places[node], count = 0;
    for (int axis = 0; axis < net->dimension; axis++)
        for (int up = 0, stride = net->strides[axis]; up < 2; up++) {
            int low = place - stride + up * stride, end = net->numbers[low + up * stride];
            double weight = net->units[axis] * net->ahead[axis][low];
            row->grid_ends[count] = end, row->grid_weights[count] = weight;
            row->ground += (end == GROUNDED) * weight;
            count += (end != GROUNDED) & (weight > 0);
        }
    row->count = count, row->ends = row->grid_ends, row->weights = row->grid_weights;
}

static inline double outflow(const Network *net, int dimension, const double *values, int node)
{
    int place = dimension ? net->places[node] : node;
    double here = values[place], sum = net->ground[node] * here;
    if (!dimension)
        for (int link = net->starts[node]; link < net->starts[node + 1]; link++)
            sum += net->weights[link] * (here - values[net->ends[link]]);
    /* The neighbours along x come last, since a sweep has only just written one of them. */
    for (int axis = dimension - 1; axis >= 0; axis--) {
        const float *link = net->ahead[axis] + place;
        int stride = net->strides[axis];
        sum += net->units[axis] * link[-stride] * (here - values[place - stride]) +
               net->units[axis] * link[0] * (here - values[place + stride]);
    }
    return sum;
}

/* A copy of the loop for each form, in which `flow` is what leaves `node`. */
#define NODE_LOOP(dimension, direction, statement)                                  \
    for (int node = direction > 0 ? 0 : net.size - 1; node >= 0 && node < net.size; \
         node += direction) {                                                       \
        double flow = outflow(&net, dimension, values, node);                       \
        statement;                                                                  \
    }
#define FOR_EACH_FLOW(direction, statement)                         \
    const Network net = *network;                                   \
    if (net.dimension == 0) NODE_LOOP(0, direction, statement)      \
    else if (net.dimension == 3) NODE_LOOP(3, direction, statement) \
    else NODE_LOOP(net.dimension, direction, statement)

void network_flows(const Network *network, const double *values, double *flows)
{
    FOR_EACH_FLOW(1, flows[node] = flow)
}

/* One sweep of Gauss and Seidel, in the `direction` 1 or -1. */
void network_sweep(const Network *network, const double *steps, const double *load, int direction,
                   double *values)
{
    FOR_EACH_FLOW(direction, values[place_of(&net, node)] += steps[node] * (load[node] - flow))
}

/* Add each node's residual to that of its group. */
void network_restrict(const Network *network, const int *groups, const double *load,
                      const double *values, double *sums)
{
    FOR_EACH_FLOW(1, if (groups[node] != GROUNDED) sums[groups[node]] += load[node] - flow)
}

/* Add each group's change to the values of its nodes. */
void network_prolong(const Network *net, const int *groups, const double *changes, double *values)
{
    for (int node = 0; node < net->size; node++)
        if (groups[node] != GROUNDED) values[place_of(net, node)] += changes[groups[node]];
}

void network_put(const Network *net, const double *own, double *values)
{
    for (int node = 0; node < net->size; node++) values[place_of(net, node)] = own[node];
}

void network_take(const Network *net, const double *values, double *own)
{
    for (int node = 0; node < net->size; node++) own[node] = values[place_of(net, node)];
}

/* The sum of each node's links, of which those to the neighbours' nodes count `crossing` times. */
void network_sums(const Network *net, double crossing, double *sums)
{
    Row row;
    for (int node = 0; node < net->size; node++) {
        read_row(net, node, &row);
        double sum = row.ground;
        for (int link = 0; link < row.count; link++)
            sum += row.weights[link] * (row.ends[link] < net->size ? 1 : crossing);
        sums[node] = sum;
    }
}

static inline int root_of(int *parents, int node)
{
    while (parents[node] != node) node = parents[node] = parents[parents[node]];
    return node;
}

/* Label the connected parts of `width` nodes in the order of their first nodes, by union-find.
   Return the number of those that have a node of this rank. */
int network_parts(const Network *net, int width, int *labels)
{
    Row row;
    for (int node = 0; node < width; node++) labels[node] = node;
    for (int node = 0; node < net->size; node++) {
        read_row(net, node, &row);
        for (int link = 0; link < row.count; link++) {
            if (row.ends[link] < node) continue;
            int ours = root_of(labels, node), theirs = root_of(labels, row.ends[link]);
            labels[ours > theirs ? ours : theirs] = ours > theirs ? theirs : ours;
        }
    }
    int count = 0, own = 0;
    for (int node = 0; node < width; node++) { /* whose parent comes earlier, and has its label */
        labels[node] = labels[node] == node ? count++ : labels[labels[node]];
        if (node < net->size) own = count;
    }
    return own;
}

static inline double in_series(double first, double second)
{
    return first > 0 && second > 0 ? first * (second / (first + second)) : 0;
}

/* The most by which the smoother, whose diagonal has these masses, overrates the energy of a
   difference across a link. */
static inline double overrating(const Network *net, const Row *row, int link, double mass,
                                double other_mass)
{
    double bypass = in_series(row->ground, net->ground[row->ends[link]]);
    return in_series(mass, other_mass) / (row->weights[link] + bypass);
}

/* Put the nodes into groups, mostly pairs, and return their number. No `overrating` within a group
   exceeds `limit`. Nodes that the ground alone holds as firmly need no group. */
int network_pair(const Network *net, const double *masses, int limit, int *groups,
                 double *group_masses)
{
    Row row;
    int count = 0, size = net->size;
    for (int node = 0; node < size; node++) {
        read_row(net, node, &row);
        groups[node] = 3 * row.ground >= masses[node] ? GROUNDED : UNMATCHED;
    }
    for (int node = 0; node < size; node++) {
        if (groups[node] != UNMATCHED) continue;
        read_row(net, node, &row);
        int partner = -1, host = -1;
        double best = limit;
        for (int link = 0; link < row.count; link++) {
            int other = row.ends[link];
            if (other >= size || groups[other] != UNMATCHED) continue;
            double ratio = overrating(net, &row, link, masses[node], masses[other]);
            /* Near ties go to the first, which keeps the groups of a uniform grid regular. */
            if (ratio < best) partner = other, best = 0.8 * ratio;
        }
        for (int link = 0; partner < 0 && link < row.count; link++) {
            int other = row.ends[link];
            if (other >= size || groups[other] < 0) continue;
            double ratio = overrating(net, &row, link, masses[node], group_masses[groups[other]]);
            if (ratio < best) host = groups[other], best = ratio;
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
int network_merge(const Network *net, const int *groups, int count, int width, int *new_starts,
                  int *new_ends, double *new_weights, double *new_ground)
{
    int *first = malloc(((size_t)count + net->size + width + 1) * sizeof *first);
    if (!first) return -1;
    int *next = first + count, *place = next + net->size, links = 0;
    Row row;
    for (int group = 0; group < count; group++) first[group] = -1;
    for (int group = 0; group < width; group++) place[group] = -1;
    for (int node = net->size - 1; node >= 0; node--)
        if (groups[node] != GROUNDED) next[node] = first[groups[node]], first[groups[node]] = node;
    for (int group = 0; group < count; group++) {
        new_starts[group] = links;
        new_ground[group] = 0;
        for (int node = first[group]; node >= 0; node = next[node]) {
            read_row(net, node, &row);
            new_ground[group] += row.ground;
            for (int link = 0; link < row.count; link++) {
                int other = groups[row.ends[link]];
                if (other == group) continue;
                if (other == GROUNDED) {
                    new_ground[group] += row.weights[link];
                } else if (place[other] >= new_starts[group]) {
                    new_weights[place[other]] += row.weights[link];
                } else {
                    new_ends[place[other] = links] = other;
                    new_weights[links++] = row.weights[link];
                }
            }
        }
    }
    free(first);
    return new_starts[count] = links;
}
