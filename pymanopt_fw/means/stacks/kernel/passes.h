/* The passes over a stack. Each does what the function of its name does in ../arrays.py. */
#include "newton.h"

/* Average a with its adjoint, into its lower triangle. */
INLINE void symmetrize(num *a, idx n) {
    const idx s = STRIDE(n);
    FOR(i, n) FOR(j, i + COMPLEX)
        a[i * s + j] = scaled(all(0.5), plus(a[i * s + j], bar(a[j * s + i])));
}

/* The lower triangle of the inverse of L L*. */
FUNCTION void invert_positive(num *precision, const num *factor, num *work, idx n) {
    invert(work, factor, n);
    multiply(precision, work, work, n, FLIP_B | UPPER_A | LOWER);
}

FUNCTION void save_sums(const struct call *call, idx count, idx team) {
    FOR(k, count) {
        total_matrix(call, slot(call, k));
        save_matrix(call, k, team, slot(call, k));
    }
}

FUNCTION int factor(const struct call *call) {
    const idx n = call->n;
    num *a = slot(call, 0);
    FOR(team, TEAMS(call)) FOR(group, GROUPS(call)) {
        load_group(call, a, weights_of(call, team, group), team, group);
        symmetrize(a, n);
        cholesky(stored(call, call->factors, n, team, group), a, n);
    }
    return 0;
}

/* Every test is one that NaN fails. */
INLINE mask check_entries(const struct call *call, const num *a) {
    const idx n = call->n, s = STRIDE(n);
    const double limit = call->limits[0] * call->limits[0], scale = call->limits[2];
    mask sound = ~(mask){0};
    FOR(i, n) {
        const vec variance = re(a[i * s + i]);
        sound &= (variance >= 1 / scale) & (variance <= scale);
        FOR(j, i + COMPLEX) {
            const num gap = moved(a[i * s + j], all(-1), bar(a[j * s + i]));
            sound &= along(gap, gap) <= limit * variance * re(a[j * s + j]);
        }
    }
    return sound;
}

FUNCTION int survey(const struct call *call) {
    const idx n = call->n, s = STRIDE(n);
    num *a = slot(call, 3), *precision = slot(call, 4);
    FOR(team, TEAMS(call)) {
        vec roots = ZERO, logs = ZERO, largest = ZERO;
        FOR(k, 3) clear(slot(call, k), n);
        FOR(group, GROUPS(call)) {
            const vec weights = weights_of(call, team, group);
            num *lower = stored(call, call->factors, n, team, group);
            vec condition = ZERO;
            load_group(call, a, weights, team, group);
            if (any(~check_entries(call, a))) return 1;
            symmetrize(a, n);
            cholesky(lower, a, n);
            invert_positive(precision, lower, slot(call, 5), n);
            FOR(i, n) condition += re(a[i * s + i]) * re(precision[i * s + i]);
            if (any(~(condition <= call->limits[1]))) return 1;

            const vec root = SQRT(trace(a, n)), size = trace(precision, n);
            add_lower(slot(call, 0), weights, a, n);
            add_lower(slot(call, 1), weights, precision, n);
            add_lower(slot(call, 2), weights / root, a, n);
            roots += weights * root;
            FOR(i, n) logs += 2 * weights * logarithm(re(lower[i * s + i]));
            largest = choose((weights > 0) & (size > largest), size, largest);
        }
        if (!call->across) FOR(lane, LANES) largest[0] = fmax(largest[0], largest[lane]);
        save_sums(call, 3, team);
        save_number(call, 3, 0, team, total(call, roots));
        save_number(call, 3, 1, team, total(call, logs));
        save_number(call, 3, 2, team, largest);
    }
    return 0;
}

FUNCTION int evened(const struct call *call) {
    const idx n = call->n;
    num *a = slot(call, 4);
    FOR(team, TEAMS(call)) {
        FOR(k, 2) clear(slot(call, k), n), load_operand(call, slot(call, 2 + k), k, team);
        FOR(group, GROUPS(call)) {
            const vec weights = weights_of(call, team, group);
            const num *lower = stored(call, call->factors, n, team, group);
            multiply(a, lower, lower, n, FLIP_B | UPPER_B | LOWER);
            add_lower(slot(call, 0), weights / inner(slot(call, 2), a, n), a, n);
            invert_positive(a, lower, slot(call, 5), n);
            add_lower(slot(call, 1), weights / inner(slot(call, 3), a, n), a, n);
        }
        save_sums(call, 2, team);
    }
    return 0;
}

/* For one pair of matrices a mean, always `across`. */
FUNCTION int midpoint(const struct call *call) {
    const idx n = call->n, s = STRIDE(n);
    num *a = slot(call, 0), *b = slot(call, 1), *lower = slot(call, 2), *u = slot(call, 3);
    vec *values = (vec *)slot(call, 4);
    FOR(team, TEAMS(call)) {
        vec logs = ZERO;
        load_operand(call, u, 0, team);
        cholesky(a, u, n);
        adjoint(b, a, n);
        load_operand(call, u, 1, team);
        cholesky(lower, u, n);
        product(u, b, lower, n);
        orthogonalize(u, values, call->scratch, 0, call->limits[0], n);
        FOR(i, n) {
            const vec root = SQRT(values[i]), scale = inverse_sqrt(root);
            logs += logarithm(root) - 2 * logarithm(re(lower[i * s + i]));
            FOR(j, n) u[i * s + j] = scaled(scale, u[i * s + j]);
        }
        invert(a, lower, n);
        adjoint(b, a, n);
        product(a, u, b, n);
        square_of(b, a, n);
        save_matrix(call, 0, team, b);
        save_number(call, 1, 0, team, logs);
    }
    return 0;
}

FUNCTION int decompose(const struct call *call) {
    FOR(team, TEAMS(call)) {
        load_operand(call, slot(call, 2), 0, team);
        save_number(call, 1, 0, team, sum_functions(call, slot(call, 3), slot(call, 2), team));
        save_matrix(call, 0, team, slot(call, 3));
    }
    return 0;
}

FUNCTION int curvature(const struct call *call) {
    FOR(team, TEAMS(call)) {
        load_operand(call, slot(call, 2), 0, team);
        sum_curvatures(call, slot(call, 3), slot(call, 2), team);
        save_matrix(call, 0, team, slot(call, 3));
    }
    return 0;
}

/* For one point a mean, always `across`. */
FUNCTION int factorize(const struct call *call) {
    num *rows = slot(call, 4), *inverse = slot(call, 5), *point = slot(call, 6);
    FOR(team, TEAMS(call)) {
        load_operand(call, point, 0, team);
        factor_point(call, rows, inverse, point);
        adjoint(point, rows, call->n);
        save_matrix(call, 0, team, point);
        save_matrix(call, 1, team, inverse);
    }
    return 0;
}

#define QUOTE(build) #build
#define PASSES(build, field)                                                                      \
    const struct passes build##field = {                                                          \
        QUOTE(build), LANES,                                                                      \
        {factor, survey, evened, midpoint, decompose, curvature, factorize, newton}}
#define EXPANDED(build, field) PASSES(build, field)
#if COMPLEX
EXPANDED(BUILD, _complex);
#else
EXPANDED(BUILD, _real);
#endif
