/* Multifrontal Cholesky factorisation in nested-dissection order.

   The matrix is a sum of cliques: sets of variables that all couple, such as the nodes of a
   fine cell or the rim of a coarse element. Cliques are bisected by their centres. Each node
   of that tree is a dense front, which eliminates the variables that no clique outside it has.

   Variables are renamed to their position in the elimination order, so every list of rows is
   ascending. Matrices are column-major lower triangles. See dissection.py for the interface. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

typedef void (*Routine)(void *, ...);
static Routine potrf, trsm, syrk, gemm;
static double one = 1, minus_one = -1, zero = 0;

/* The dense algebra of a front with k pivots and u further rows. See tiles.h. */
typedef int Factorise(int k, int u, double *panel, double *update, double *work);
typedef void Sweep(int is_forward, int k, int u, const double *panel, const int *rows, double *x, int width, double *work);
Factorise factorise_tiles_avx2, factorise_tiles_avx512;
Sweep sweep_tiles_avx2, sweep_tiles_avx512;
static Factorise factorise_blas;
static Sweep sweep_blas;
typedef struct { Factorise *factorise; Sweep *sweep; } Dense;
enum { MOST_TILED = 640, LEAST_WIDE = 24, PADDING = 49, LEAST_MASKED = 72 };

/* The tiles that may be used, as bits. native.py allows those that agree with BLAS. */
enum { AVX2 = 1, AVX512 = 2 };
static int allowed_tiles;

int supported_tiles(void)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512vl") ? AVX2 | AVX512 : AVX2;
#endif
    return 0;
}

void use_tiles(int tiles) { allowed_tiles = tiles; }

/* BLAS takes the large fronts, and all on other processors. Small ones cannot fill wide tiles. */
static Dense dense_for(int is_large, int k, int width)
{
#ifdef __x86_64__
    if (!is_large && k >= LEAST_WIDE && width > 12 && allowed_tiles & AVX512)
        return (Dense){factorise_tiles_avx512, sweep_tiles_avx512};
    if (!is_large && allowed_tiles & AVX2) return (Dense){factorise_tiles_avx2, sweep_tiles_avx2};
#endif
    return (Dense){factorise_blas, sweep_blas};
}

static int is_large(int64_t k, int64_t u) { return k > MOST_TILED || k * u > MOST_TILED * MOST_TILED; }

void use_blas(void **routines)
{
    potrf = (Routine)routines[0], trsm = (Routine)routines[1];
    syrk = (Routine)routines[2], gemm = (Routine)routines[3];
}

typedef struct {
    int first_clique, end_clique; /* its range in Plan.cliques */
    int children[2];              /* -1 in a leaf */
    int side;                     /* parent and child use opposite stacks, so nothing is moved */
    int first_pivot, pivots;      /* the variables that it eliminates */
    int rest, *rows;              /* the variables that it passes on */
    int *variables;               /* both kinds, by the caller's numbers */
    int64_t panel, update;        /* offsets of its factor columns and of its Schur complement */
} Front;

typedef struct {
    int size, front_count, widest, leaf_size, dimension;
    int *starts, *variables;      /* clique c is variables[starts[c] : starts[c + 1]] */
    int *cliques;                 /* in tree order */
    Front *fronts;                /* children before parents */
    int64_t factor_size, stack_size[2], tiles_size;
    double flops;
} Plan;

typedef struct { double key; int index; } Keyed;

static int by_key(const void *first, const void *second)
{
    const Keyed *a = first, *b = second;
    return a->key != b->key ? (a->key > b->key) - (a->key < b->key) : a->index - b->index;
}

static int ascending(const void *a, const void *b) { return *(int *)a - *(int *)b; }

/* Sort cliques along their longest axis, and return the cut: the widest gap near the middle. */
static int bisect(int *cliques, int count, const double *centres, int dimension, Keyed *keyed)
{
    int axis = 0;
    double longest = -1;
    for (int a = 0; a < dimension; a++) {
        double low = centres[cliques[0] * dimension + a], high = low;
        for (int i = 1; i < count; i++) {
            double x = centres[cliques[i] * dimension + a];
            low = x < low ? x : low, high = x > high ? x : high;
        }
        if (high - low > longest) longest = high - low, axis = a;
    }
    for (int i = 0; i < count; i++)
        keyed[i] = (Keyed){centres[cliques[i] * dimension + axis], cliques[i]};
    qsort(keyed, count, sizeof *keyed, by_key);
    int cut = count / 2;
    double best = 0;
    for (int i = 0; i < count; i++) {
        cliques[i] = keyed[i].index;
        if (4 * i < count || 4 * i > 3 * count) continue;
        double score = (keyed[i].key - keyed[i - 1].key) / (count + 4.0 * abs(2 * i - count));
        if (score > best) best = score, cut = i;
    }
    return cut;
}

/* The first cut is at `cut`, unless that is 0. */
static int grow_tree(Plan *plan, int first, int cut, int end, int side, const double *centres, Keyed *keyed)
{
    Front front = {first, end, {-1, -1}, side};
    if (end - first > plan->leaf_size) {
        if (!cut) cut = first + bisect(plan->cliques + first, end - first, centres, plan->dimension, keyed);
        front.children[0] = grow_tree(plan, first, 0, cut, !side, centres, keyed);
        front.children[1] = grow_tree(plan, cut, 0, end, !side, centres, keyed);
    }
    plan->fronts[plan->front_count] = front;
    return plan->front_count++;
}

/* Give each variable from `kept` on to the smallest front that has all its cliques. The kept
   ones come last, in their own order. Here and below, `lists` has room for three of variables. */
static void order_variables(Plan *plan, int clique_count, int kept, int *position, int *lists)
{
    int *first = lists, *last = first + plan->size, *home = last + plan->size;
    for (int v = 0; v < plan->size; v++) first[v] = -1;
    for (int c = 0; c < clique_count; c++)
        for (int i = plan->starts[plan->cliques[c]]; i < plan->starts[plan->cliques[c] + 1]; i++) {
            int v = plan->variables[i];
            if (v < 0) continue;
            if (first[v] < 0) first[v] = c;
            last[v] = c;
        }
    for (int v = kept; v < plan->size; v++) {
        int f = plan->front_count - 1;
        while (plan->fronts[f].children[0] >= 0) {
            int cut = plan->fronts[plan->fronts[f].children[0]].end_clique;
            if (first[v] < cut && last[v] >= cut) break;
            f = plan->fronts[f].children[first[v] >= cut];
        }
        plan->fronts[home[v] = f].pivots++;
    }
    int next = 0;
    for (Front *front = plan->fronts; front < plan->fronts + plan->front_count; front++)
        front->first_pivot = next, next += front->pivots, front->pivots = 0;
    for (int v = 0; v < plan->size; v++) position[v] = v < kept ? next + v : -1;
    /* Within a front they keep the order that the cliques give them, so that blocks add in runs. */
    for (int i = 0, listed = plan->starts[clique_count]; i < listed + plan->size; i++) {
        int v = i < listed ? plan->variables[i] : i - listed;
        if (v >= 0 && position[v] < 0) position[v] = plan->fronts[home[v]].first_pivot + plan->fronts[home[v]].pivots++;
    }
    for (int i = 0; i < plan->starts[clique_count]; i++)
        if (plan->variables[i] >= 0) plan->variables[i] = position[plan->variables[i]];
}

/* Find the rows that each front passes on, and lay out the memory. Returns 0 if that runs out. */
static int find_rows(Plan *plan, const int *position, int *lists)
{
    int *seen = lists, *found = seen + plan->size, *order = found + plan->size;
    for (int v = 0; v < plan->size; v++) order[position[v]] = v, seen[v] = 0;
    int64_t top[2] = {0, 0};
    for (int f = 0; f < plan->front_count; f++) {
        Front *front = plan->fronts + f;
        int leaf = front->children[0] < 0, parts = leaf ? front->end_clique - front->first_clique : 2;
        for (int part = 0; part < parts; part++) {
            int *rows, count;
            if (leaf) {
                int *start = plan->starts + plan->cliques[front->first_clique + part];
                rows = plan->variables + start[0], count = start[1] - start[0];
            } else {
                Front *child = plan->fronts + front->children[part];
                rows = child->rows, count = child->rest;
                top[child->side] -= (int64_t)count * count;
            }
            for (int i = 0; i < count; i++)
                if (rows[i] >= front->first_pivot + front->pivots && seen[rows[i]] != f + 1)
                    seen[rows[i]] = f + 1, found[front->rest++] = rows[i];
        }
        qsort(found, front->rest, sizeof *found, ascending);

        int64_t k = front->pivots, u = front->rest;
        if (!(front->variables = malloc((k + 2 * u + 1) * sizeof *found))) return 0;
        front->rows = memcpy(front->variables + k + u, found, u * sizeof *found);
        for (int i = 0; i < k + u; i++) front->variables[i] = order[i < k ? front->first_pivot + i : found[i - k]];
        if (!is_large(k, u) && (k + u + PADDING) * k > plan->tiles_size) plan->tiles_size = (k + u + PADDING) * k;
        front->panel = plan->factor_size, plan->factor_size += k * (k + u);
        front->update = top[front->side], top[front->side] += u * u;
        if (top[front->side] > plan->stack_size[front->side]) plan->stack_size[front->side] = top[front->side];
        if (k + u > plan->widest) plan->widest = k + u;
        plan->flops += (double)k * (k * k / 3.0 + k * u + u * u);
    }
    return 1;
}

void release(Plan *plan)
{
    for (int f = 0; f < plan->front_count; f++) free(plan->fronts[f].variables);
    free(plan->fronts), free(plan->cliques), free(plan->variables), free(plan->starts), free(plan);
}

/* The clique `last` joins the others only at the root, unless it is −1. `figures` receives: entries
   of the factor, entries of the workspace, flops, widest front. Returns NULL if memory runs out. */
Plan *analyse(int size, int kept, int clique_count, const int *starts, const int *variables,
              int dimension, const double *centres, int leaf_size, int last, int *position, double *figures)
{
    Plan *plan = calloc(1, sizeof *plan);
    if (!plan) return NULL;
    size_t start_bytes = (clique_count + 1) * sizeof(int), bytes = starts[clique_count] * sizeof(int);
    plan->size = size, plan->leaf_size = leaf_size, plan->dimension = dimension;
    plan->starts = malloc(start_bytes), plan->variables = malloc(bytes + 1), plan->cliques = malloc(start_bytes);
    plan->fronts = malloc((2 * (size_t)clique_count + 1) * sizeof(Front));
    Keyed *keyed = malloc((clique_count + 1) * sizeof *keyed);
    int *lists = malloc((3 * (size_t)size + 1) * sizeof *lists);
    int has_memory = plan->starts && plan->variables && plan->cliques && plan->fronts && keyed && lists;
    if (has_memory) {
        memcpy(plan->starts, starts, start_bytes), memcpy(plan->variables, variables, bytes);
        for (int c = 0; c < clique_count; c++) plan->cliques[c] = c;
        if (last >= 0) plan->cliques[last] = clique_count - 1, plan->cliques[clique_count - 1] = last;
        grow_tree(plan, 0, last < 0 ? 0 : clique_count - 1, clique_count, 0, centres, keyed);
        order_variables(plan, clique_count, kept, position, lists);
        has_memory = find_rows(plan, position, lists);
    }
    free(keyed), free(lists);
    if (!has_memory) return release(plan), NULL;
    figures[0] = plan->factor_size, figures[1] = plan->stack_size[0] + plan->stack_size[1] + plan->tiles_size + 8;
    figures[2] = plan->flops, figures[3] = plan->widest;
    return plan;
}

/* Where the entries come from: one dense block a clique, or one sparse matrix. With neither, they
   are in the factor's memory already. */
typedef struct {
    const double **blocks;
    const int *strides;
    const int *column_starts, *rows, *sources; /* a lower triangle, in elimination order */
    const double *values;                      /* its entry i is values[sources[i]] */
} Entries;

/* A window on a front: its rows and columns from `shift` on, for the columns below `end`. */
typedef struct { double *data; int stride, shift, end; } Window;

#ifdef __x86_64__
/* add_lower with AVX-512, where a run of up to 8 entries is one masked vector. The processor
   cannot foresee the runs, so those of a later column are fetched meanwhile. */
__attribute__((target("avx512f")))
static void add_masked(Window to, const double *source, int stride, int count, const int *map, const int *from)
{
    struct Run { int to, from, length, mask; } runs[count], *end = runs;
    for (int i = 0, n; i < count; i += n) {
        for (n = 1; n < 8 && i + n < count && map[i + n] == map[i] + n && from[i + n] == from[i] + n;) n++;
        *end++ = (struct Run){map[i], from[i], n, (1 << n) - 1};
    }
    struct Run *first = runs;
    for (int j = 0; j < count && map[j] + to.shift < to.end; j++) {
        first += map[j] >= first->to + first->length;
        int later = j + 3 < count ? j + 3 : j, below = 0xff << (map[j] - first->to);
        double *column = to.data + (int64_t)map[j] * to.stride, *next = to.data + (int64_t)map[later] * to.stride;
        const double *values = source + (int64_t)from[j] * stride, *coming = source + (int64_t)from[later] * stride;
#pragma GCC unroll 1
        for (struct Run *run = first; run < end; run++, below = 0xff) {
            __builtin_prefetch(next + run->to + 4), __builtin_prefetch(coming + run->from + 4);
            __mmask8 mask = run->mask & below;
            __m512d term = _mm512_maskz_loadu_pd(mask, values + run->from);
            _mm512_mask_storeu_pd(column + run->to, mask, _mm512_maskz_loadu_pd(mask, column + run->to) + term);
        }
    }
}
#endif

/* Add the lower triangle of source[from, from] to the window at [map, map], where map ascends.
   In a patch both lists advance in long runs, one coarse face each, and those vectorise. */
static void add_lower(Window to, const double *source, int stride, int count, const int *map,
                      const int *from, int *run_end)
{
    int runs = 0;
    for (int i = count - 1; i >= 0; i--) {
        int goes_on = i + 1 < count && map[i + 1] == map[i] + 1 && from[i + 1] == from[i] + 1;
        run_end[i] = goes_on ? run_end[i + 1] : i + 1, runs += !goes_on;
    }
#ifdef __x86_64__
    if (allowed_tiles & AVX512 && count >= LEAST_MASKED && count >= 4 * runs)
        return add_masked(to, source, stride, count, map, from);
#endif
    for (int j = 0; j < count && map[j] + to.shift < to.end; j++) {
        double *restrict column = to.data + (int64_t)map[j] * to.stride;
        const double *restrict values = source + (int64_t)from[j] * stride;
        if (count < 8 * runs)
            for (int i = j; i < count; i++) column[map[i]] += values[from[i]];
        else
            for (int i = j; i < count; i = run_end[i])
                for (int k = 0; k < run_end[i] - i; k++) column[map[i] + k] += values[from[i] + k];
    }
}

/* In both, `scratch` has room for three lists of the front's rows. */
static void add_child(Window to, const Front *child, const double *update, const int *local, int *scratch)
{
    int count = 0, *map = scratch, *from = map + to.stride;
    for (int i = 0; i < child->rest; i++)
        if (local[child->rows[i]] >= to.shift) map[count] = local[child->rows[i]] - to.shift, from[count++] = i;
    add_lower(to, update, child->rest, count, map, from, from + to.stride);
}

static void add_block(Window to, const Plan *plan, const Entries *entries, int clique,
                      const int *local, int *scratch)
{
    const int *variables = plan->variables + plan->starts[clique];
    int count = 0, size = plan->starts[clique + 1] - plan->starts[clique];
    int *map = scratch, *from = map + to.stride;
    /* A counting sort by row of the front, so that only the lower triangle is touched. */
    for (int row = 0; row < to.stride; row++) from[row] = -1;
    for (int i = 0; i < size; i++)
        if (variables[i] >= 0 && local[variables[i]] >= to.shift) from[local[variables[i]] - to.shift] = i;
    for (int row = 0; row < to.stride; row++)
        if (from[row] >= 0) map[count] = row, from[count++] = from[row];
    add_lower(to, entries->blocks[clique], entries->strides[clique], count, map, from, from + to.stride);
}

/* The blocks of a leaf that eliminates nothing go straight into its parent. */
static int is_skipped(const Front *front, const Entries *entries)
{
    return entries->blocks && front->children[0] < 0 && !front->pivots;
}

static void assemble(Window to, const Plan *plan, const Front *front, const Entries *entries,
                     double *const *stacks, const int *local, int *scratch)
{
    if (front->children[0] >= 0)
        for (int c = 0; c < 2; c++) {
            const Front *child = plan->fronts + front->children[c];
            if (is_skipped(child, entries)) assemble(to, plan, child, entries, stacks, local, scratch);
            else add_child(to, child, stacks[child->side] + child->update, local, scratch);
        }
    else if (entries->blocks)
        for (int c = front->first_clique; c < front->end_clique; c++)
            add_block(to, plan, entries, plan->cliques[c], local, scratch);
}

static void add_sparse(Window to, const Entries *entries, int first, const int *local)
{
    for (int j = 0; j < to.end - to.shift; j++)
        for (int i = entries->column_starts[first + j]; i < entries->column_starts[first + j + 1]; i++)
            to.data[(int64_t)j * to.stride + local[entries->rows[i]] - to.shift] += entries->values[entries->sources[i]];
}

/* The next start of a cache line, at most 7 entries on. */
static double *aligned(double *memory) { return (double *)(((uintptr_t)memory + 63) & ~(uintptr_t)63); }

static int factorise_blas(int k, int u, double *panel, double *update, double *work)
{
    int height = k + u, failed;
    potrf("L", &k, panel, &height, &failed);
    if (u) {
        trsm("R", "L", "T", "N", &u, &k, &one, panel, &height, panel + k, &height);
        syrk("L", "N", &u, &k, &minus_one, panel + k, &height, &zero, update, &u);
    }
    return failed;
}

/* Returns 0, or 1 if the matrix is not positive definite, or −1 if memory runs out. The Schur
   complement on the kept variables is left at the start of `work`. */
static int factorise(const Plan *plan, const Entries *entries, double *factor, double *work)
{
    double *stacks[2] = {work, work + plan->stack_size[0]}, *tiles = aligned(stacks[1] + plan->stack_size[1]);
    int *local = malloc((plan->size + 3 * (size_t)plan->widest + 1) * sizeof *local), failed = 0;
    if (!local) return -1;
    for (int f = 0; f < plan->front_count && !failed; f++) {
        const Front *front = plan->fronts + f;
        if (is_skipped(front, entries) && f < plan->front_count - 1) continue;
        int k = front->pivots, u = front->rest, height = k + u;
        double *panel = factor + front->panel, *update = stacks[front->side] + front->update;
        for (int i = 0; i < k; i++) local[front->first_pivot + i] = i;
        for (int i = 0; i < u; i++) local[front->rows[i]] = k + i;

        Window left = {panel, height, 0, k}, right = {update, u, k, height};
        if (entries->blocks || entries->values) memset(panel, 0, (size_t)k * height * sizeof *panel);
        assemble(left, plan, front, entries, stacks, local, local + plan->size);
        if (entries->values) add_sparse(left, entries, front->first_pivot, local);
        if (!k) memset(update, 0, (size_t)u * u * sizeof *update);
        else failed = dense_for(is_large(k, u), k, height).factorise(k, u, panel, update, tiles);
        assemble(right, plan, front, entries, stacks, local, local + plan->size);
        if (entries->values && f == plan->front_count - 1) add_sparse(right, entries, plan->size - u, local);
    }
    free(local);
    return failed != 0;
}

int factorise_blocks(const Plan *plan, const double **blocks, const int *strides, double *factor, double *work)
{
    return factorise(plan, &(Entries){blocks, strides}, factor, work);
}

int factorise_sparse(const Plan *plan, const int *column_starts, const int *rows, const int *sources,
                     const double *values, double *factor, double *work)
{
    return factorise(plan, &(Entries){NULL, NULL, column_starts, rows, sources, values}, factor, work);
}

/* Where a front has the variable q, or −1. It is likely to be at the `guess`. */
static int row_in(const Front *front, int q, int guess)
{
    int k = front->pivots;
    if (q < front->first_pivot + k) return q - front->first_pivot;
    if (guess >= k && guess < k + front->rest && front->rows[guess - k] == q) return guess;
    const int *found = bsearch(&q, front->rows, front->rest, sizeof q, ascending);
    return found ? k + (int)(found - front->rows) : -1;
}

/* For the upper triangle of a large matrix in the caller's order. Its entries go straight into
   `factor`, which must be zero. Those between two kept variables are left out. Returns 2 if one
   that is not zero lies in no clique. */
int factorise_upper(const Plan *plan, const int *position, const int *starts, const int *columns,
                    const double *values, double *factor, double *work)
{
    const Front **owner = calloc(plan->size + 1, sizeof *owner);
    if (!owner) return -1;
    for (const Front *front = plan->fronts; front < plan->fronts + plan->front_count; front++)
        for (int i = 0; i < front->pivots; i++) owner[front->first_pivot + i] = front;
    int row = 0;
    for (int v = 0; v < plan->size && row >= 0; v++)
        for (int i = starts[v]; i < starts[v + 1]; i++) {
            int a = position[v], b = position[columns[i]], p = a < b ? a : b;
            const Front *front = owner[p];
            if (!front || values[i] == 0) continue;
            if ((row = row_in(front, a < b ? b : a, row + (a < b))) < 0) break;
            factor[front->panel + (int64_t)(p - front->first_pivot) * (front->pivots + front->rest) + row] = values[i];
        }
    free(owner);
    return row < 0 ? 2 : factorise(plan, &(Entries){NULL}, factor, work);
}

/* Both triangles from the lower one, in strips that stay in the cache. */
void symmetrise(int size, const double *lower, double *full)
{
    for (int64_t j = 0; j < size; j++) memcpy(full + j * size + j, lower + j * size + j, (size - j) * sizeof *full);
    for (int64_t first = 0; first < size; first += 8)
        for (int64_t i = first; i < size; i++)
            for (int64_t j = first; j < first + 8 && j < i; j++) full[i * size + j] = lower[j * size + i];
}

static int are_zero(const double *x, int64_t width, const int *rows, int count)
{
    for (int i = 0; i < count; i++)
        for (int j = 0; j < width; j++)
            if (x[rows[i] * width + j] != 0) return 0;
    return 1;
}

static void sweep_blas(int is_forward, int k, int u, const double *panel, const int *rows, double *x, int width, double *head)
{
    int height = k + u;
    int64_t step = width;
    double *tail = head + k * step;
    for (int i = 0; i < height; i++) memcpy(head + i * step, x + rows[i] * step, step * sizeof *x);
    if (u && !is_forward) gemm("N", "N", &width, &k, &u, &minus_one, tail, &width, panel + k, &height, &one, head, &width);
    trsm("R", "L", is_forward ? "T" : "N", "N", &width, &k, &one, panel, &height, head, &width);
    if (u && is_forward) gemm("N", "T", &width, &u, &k, &minus_one, head, &width, panel + k, &height, &one, tail, &width);
    for (int i = 0; i < (is_forward ? height : k); i++) memcpy(x + rows[i] * step, head + i * step, step * sizeof *x);
}

/* Substitute in place. x is row-major [variable, width], and `work` has (widest + 1) · (width + 24) entries. */
void sweep(const Plan *plan, int is_forward, const double *factor, double *x, int width, double *work)
{
    for (int f = 0; f < plan->front_count; f++) {
        const Front *front = plan->fronts + (is_forward ? f : plan->front_count - 1 - f);
        int k = front->pivots;
        /* A patch is loaded on one element only, so most fronts have nothing to pass on. */
        if (!k || (is_forward && are_zero(x, width, front->variables, k))) continue;
        dense_for(width > 1 && k > MOST_TILED, k, width).sweep(
            is_forward, k, front->rest, factor + front->panel, front->variables, x, width, aligned(work));
    }
}
