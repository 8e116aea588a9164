/* Moving matrices between NumPy's layout and the lanes. A team is the means that share groups. */
#include "lanes.h"

/* The doubles in an entry. */
#define WIDTH (1 + COMPLEX)
#define CEIL(size) (((size) + LANES - 1) / LANES)
#define TEAMS(call) ((call)->across ? CEIL((call)->means) : (call)->means)
#define GROUPS(call) ((call)->across ? (call)->count : CEIL((call)->count))

/* The place of a lane's matrix among all of the call's, or -1 for a spare lane. */
INLINE idx place(const struct call *call, idx team, idx group, idx lane) {
    const idx mean = call->across ? team * LANES + lane : team;
    const idx item = call->across ? group : group * LANES + lane;
    return mean < call->means && item < call->count ? mean * call->count + item : -1;
}

FUNCTION vec weights_of(const struct call *call, idx team, idx group) {
    const double *first = call->weights + place(call, team, group, 0);
    const idx step = call->across ? call->count : 1;
    const idx filled = call->across ? call->means - team * LANES : call->count - group * LANES;
    vec weights = ZERO;
    UNROLLED(lane, LANES) weights[lane] = lane < filled ? first[lane * step] : 0;
    return weights;
}

INLINE num *stored(const struct call *call, double *store, idx rows, idx team, idx group) {
    return (num *)store + (team * GROUPS(call) + group) * rows * STRIDE(call->n);
}

/* Matrix number `which` of the working memory. The eigensolver overwrites the first two. */
INLINE num *slot(const struct call *call, idx which) {
    return (num *)call->scratch + SMALL(call->n) + which * call->n * STRIDE(call->n);
}

FUNCTION void gather(num *out, const double *const *sources, idx n) {
    FOR(i, n) FOR(j, n) FOR(part, WIDTH) {
        vec entry = ZERO;
        UNROLLED(lane, LANES) entry[lane] = sources[lane][(i * n + j) * WIDTH + part];
        ((vec *)(out + i * STRIDE(n) + j))[part] = entry;
    }
}

/* A matrix of weight 0 may hold anything, so it becomes the identity.
 * Inlined, this crashes GCC 12 when its sanitizers are on. */
FUNCTION __attribute__((noinline)) void blank(num *a, vec weights, idx n) {
    const mask unused = weights == 0;
    if (any(unused)) FOR(i, n) FOR(j, n)
        a[i * STRIDE(n) + j] = pick(unused, real(all(i == j)), a[i * STRIDE(n) + j]);
}

FUNCTION void load_group(const struct call *call, num *out, vec weights, idx team, idx group) {
    const double *sources[LANES];
    FOR(lane, LANES) {
        const idx at = place(call, team, group, lane);
        sources[lane] = call->input + (at < 0 ? 0 : at) * call->n * call->n * WIDTH;
    }
    gather(out, sources, call->n);
    blank(out, weights, call->n);
}

/* Give each lane its mean's matrix, from an input of shape (any, means, n, n). */
FUNCTION void load_operand(const struct call *call, num *out, idx which, idx team) {
    const double *sources[LANES];
    FOR(lane, LANES) {
        const idx mean = call->across ? least(team * LANES + lane, call->means - 1) : team;
        sources[lane] = call->input + (which * call->means + mean) * call->n * call->n * WIDTH;
    }
    gather(out, sources, call->n);
}

/* From the lanes' own sums, give each lane its mean's. */
INLINE vec total(const struct call *call, vec sums) {
    double sum = 0;
    UNROLLED(lane, LANES) sum += sums[lane];
    return call->across ? sums : all(sum);
}

/* Likewise for the lower triangles of Hermitian matrices. */
FUNCTION void total_matrix(const struct call *call, num *a) {
    if (!call->across) FOR(i, call->n) FOR(j, (i + 1) * WIDTH) {
        vec *entry = (vec *)(a + i * STRIDE(call->n)) + j;
        *entry = total(call, *entry);
    }
    mirror(a, call->n);
}

/* Write each mean's number to an array that has `size` of them for each. */
INLINE void save(const struct call *call, double *array, idx size, idx team, vec x) {
    const idx first = call->across ? team * LANES : team;
    FOR(lane, call->across ? least(LANES, call->means - first) : 1)
        array[(first + lane) * size] = x[lane];
}

/* The output is some arrays of shape (means, n, n), and then some real ones of shape (means,). */
FUNCTION void save_matrix(const struct call *call, idx which, idx team, const num *a) {
    const idx n = call->n, size = n * n * WIDTH;
    double *array = call->output + which * call->means * size;
    FOR(i, n) FOR(j, n * WIDTH)
        save(call, array + i * n * WIDTH + j, size, team, ((const vec *)(a + i * STRIDE(n)))[j]);
}

FUNCTION void save_number(const struct call *call, idx matrices, idx which, idx team, vec x) {
    const idx before = matrices * call->n * call->n * WIDTH + which;
    save(call, call->output + before * call->means, 1, team, x);
}
