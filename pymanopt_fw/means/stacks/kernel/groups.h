/* Moving matrices between NumPy's layout and the lanes. A team is the means that share groups. */
#include <string.h>

#include "lanes.h"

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

INLINE vec *stored(const struct call *call, double *store, idx rows, idx team, idx group) {
    return (vec *)store + (team * GROUPS(call) + group) * rows * STRIDE(call->n);
}

FUNCTION void gather(vec *out, const double *const *sources, idx n) {
    FOR(i, n) FOR(j, n) {
        vec entry = ZERO;
        UNROLLED(lane, LANES) entry[lane] = sources[lane][i * n + j];
        out[i * STRIDE(n) + j] = entry;
    }
}

/* A matrix of weight 0 may hold anything, so it becomes the identity.
 * Inlined, this crashes GCC 12 when its sanitizers are on. */
FUNCTION __attribute__((noinline)) void blank(vec *a, vec weights, idx n) {
    const mask unused = weights == 0;
    if (any(unused)) FOR(i, n) FOR(j, n)
        a[i * STRIDE(n) + j] = choose(unused, all(i == j), a[i * STRIDE(n) + j]);
}

FUNCTION void load_group(const struct call *call, vec *out, vec weights, idx team, idx group) {
    const double *sources[LANES];
    FOR(lane, LANES) {
        const idx at = place(call, team, group, lane);
        sources[lane] = call->input + (at < 0 ? 0 : at) * call->n * call->n;
    }
    gather(out, sources, call->n);
    blank(out, weights, call->n);
}

/* Give each lane its mean's matrix, from an array of shape (means, n, n). */
FUNCTION void load_operand(const struct call *call, vec *out, const double *array, idx team) {
    const idx n = call->n;
    if (call->across) {
        const double *sources[LANES];
        FOR(lane, LANES)
            sources[lane] = array + least(team * LANES + lane, call->means - 1) * n * n;
        gather(out, sources, n);
    } else {
        FOR(i, n) FOR(j, n) out[i * STRIDE(n) + j] = all(array[(team * n + i) * n + j]);
    }
}

/* Write a team's sums to an array with `size` numbers for each mean, at `first` and `second`. */
INLINE void save(const struct call *call, double *array, idx size, idx team, vec sums, idx first,
                 idx second) {
    if (call->across) {
        double *out = array + team * LANES * size;
        FOR(lane, least(LANES, call->means - team * LANES))
            out[lane * size + first] = out[lane * size + second] = sums[lane];
    } else {
        array[team * size + first] = array[team * size + second] = total(sums);
    }
}

/* The output is some arrays of shape (means, n, n), and then some of shape (means,). */
FUNCTION void save_symmetric(const struct call *call, idx which, idx team, const vec *lower) {
    const idx n = call->n;
    double *array = call->output + which * call->means * n * n;
    FOR(i, n) FOR(j, i + 1)
        save(call, array, n * n, team, lower[i * STRIDE(n) + j], i * n + j, j * n + i);
}

FUNCTION void save_transpose(const struct call *call, idx which, idx team, const vec *a) {
    const idx n = call->n;
    double *array = call->output + which * call->means * n * n;
    FOR(i, n) FOR(j, n) save(call, array, n * n, team, a[j * STRIDE(n) + i], i * n + j, i * n + j);
}

FUNCTION void save_number(const struct call *call, idx matrices, idx which, idx team, vec sums) {
    double *array = call->output + (matrices * call->n * call->n + which) * call->means;
    save(call, array, 1, team, sums, 0, 0);
}

/* Matrix number `which` of the working memory. */
INLINE vec *slot(const struct call *call, idx which) {
    return (vec *)call->scratch + which * call->n * STRIDE(call->n);
}

/* Clear the first few slots, for sums. */
INLINE void clear(const struct call *call, idx slots) {
    memset(call->scratch, 0, slots * call->n * STRIDE(call->n) * sizeof(vec));
}
