/* The passes over a stack. Each does what the function of its name does in ../arrays.py. */
#include "eigen.h"
#include "groups.h"

/* Average a with its transpose, into its lower triangle. */
INLINE void symmetrize(vec *a, idx n) {
    const idx s = STRIDE(n);
    FOR(i, n) FOR(j, i) a[i * s + j] = 0.5 * (a[i * s + j] + a[j * s + i]);
}

/* The lower triangle of the inverse of L L^T. */
FUNCTION void invert_positive(vec *precision, const vec *factor, vec *work, idx n) {
    invert(work, factor, n);
    multiply(precision, work, work, n, FLIP_B | UPPER_A | LOWER);
}

FUNCTION int factor(const struct call *call) {
    const idx n = call->n;
    vec *a = slot(call, 0);
    FOR(team, TEAMS(call)) FOR(group, GROUPS(call)) {
        load_group(call, a, weights_of(call, team, group), team, group);
        symmetrize(a, n);
        cholesky(stored(call, call->factors, n, team, group), a, n);
    }
    return 0;
}

/* Every test is one that NaN fails. */
INLINE mask check_entries(const struct call *call, const vec *a) {
    const idx n = call->n, s = STRIDE(n);
    const double limit = call->accuracy * call->accuracy;
    mask sound = ~(mask){0};
    FOR(i, n) {
        const vec variance = a[i * s + i];
        sound &= (variance >= 1 / call->scale) & (variance <= call->scale);
        FOR(j, i) {
            const vec gap = a[i * s + j] - a[j * s + i];
            sound &= gap * gap <= limit * variance * a[j * s + j];
        }
    }
    return sound;
}

FUNCTION int survey(const struct call *call) {
    const idx n = call->n, s = STRIDE(n);
    vec *a = slot(call, 3), *precision = slot(call, 4);
    FOR(team, TEAMS(call)) {
        vec roots = ZERO, logs = ZERO, largest = ZERO;
        clear(call, 3);
        FOR(group, GROUPS(call)) {
            const vec weights = weights_of(call, team, group);
            vec *lower = stored(call, call->factors, n, team, group), condition = ZERO;
            load_group(call, a, weights, team, group);
            if (any(~check_entries(call, a))) return 1;
            symmetrize(a, n);
            cholesky(lower, a, n);
            invert_positive(precision, lower, slot(call, 5), n);
            FOR(i, n) condition += a[i * s + i] * precision[i * s + i];
            if (any(~(condition <= call->condition))) return 1;

            const vec root = SQRT(trace(a, n)), size = trace(precision, n);
            add_lower(slot(call, 0), weights, a, n);
            add_lower(slot(call, 1), weights, precision, n);
            add_lower(slot(call, 2), weights / root, a, n);
            roots += weights * root;
            FOR(i, n) logs += 2 * weights * logarithm(lower[i * s + i]);
            largest = choose((weights > 0) & (size > largest), size, largest);
        }
        if (!call->across) { /* leave the largest alone in a lane, as its own sum */
            double most = 0;
            FOR(lane, LANES) most = fmax(most, largest[lane]);
            largest = (vec){most};
        }
        FOR(k, 3) save_symmetric(call, k, team, slot(call, k));
        save_number(call, 3, 0, team, roots);
        save_number(call, 3, 1, team, logs);
        save_number(call, 3, 2, team, largest);
    }
    return 0;
}

FUNCTION int evened(const struct call *call) {
    const idx n = call->n;
    vec *a = slot(call, 4);
    FOR(team, TEAMS(call)) {
        clear(call, 2);
        FOR(k, 2)
            load_operand(call, slot(call, 2 + k), call->input + k * call->means * n * n, team);
        FOR(group, GROUPS(call)) {
            const vec weights = weights_of(call, team, group);
            const vec *lower = stored(call, call->factors, n, team, group);
            multiply(a, lower, lower, n, FLIP_B | UPPER_B | LOWER);
            add_lower(slot(call, 0), weights / inner(slot(call, 2), a, n), a, n);
            invert_positive(a, lower, slot(call, 5), n);
            add_lower(slot(call, 1), weights / inner(slot(call, 3), a, n), a, n);
        }
        FOR(k, 2) save_symmetric(call, k, team, slot(call, k));
    }
    return 0;
}

/* Add a^T b to the lower triangle of `sum`. */
FUNCTION void add_product(vec *sum, const vec *a, const vec *b, idx n) {
    multiply(sum, a, b, n, FLIP_A | LOWER | ADD);
}

/* A group's spectra are its eigenvectors as rows, its eigenvalues, and the function of those. */
FUNCTION int decompose(const struct call *call) {
    const idx n = call->n, s = STRIDE(n);
    vec *sum = slot(call, 0), *transform = slot(call, 1), *work = slot(call, 3);
    vec *copy = call->option == LOGARITHM ? slot(call, 2) : NULL;
    FOR(team, TEAMS(call)) {
        vec squares = ZERO;
        clear(call, 1);
        load_operand(call, transform, call->input, team);
        FOR(group, GROUPS(call)) {
            const vec weights = weights_of(call, team, group);
            vec *u = stored(call, call->spectra, n + 2, team, group);
            vec *values = u + n * s, *mapped = values + s, common = ZERO;
            multiply(u, stored(call, call->factors, n, team, group), transform, n,
                     FLIP_A | FLIP_B | UPPER_A);
            blank(u, weights, n);
            orthogonalize(u, values, work, copy, call->accuracy, n);
            FOR(i, n)
                mapped[i] = call->option == LOGARITHM ? logarithm(values[i]) : SQRT(values[i]);
            /* What the logarithms share goes to the diagonal, clear of the vectors' error. */
            if (call->option == LOGARITHM) FOR(i, n) common += mapped[i] * (1.0 / n);
            FOR(i, n) {
                const vec scale = inverse_sqrt(values[i]), share = weights * (mapped[i] - common);
                FOR(j, n) work[i * s + j] = share * (u[i * s + j] *= scale);
                sum[i * s + i] += weights * common;
            }
            add_product(sum, u, work, n);
            squares += weights * dot(mapped, mapped, n);
        }
        save_symmetric(call, 0, team, sum);
        save_number(call, 1, 0, team, squares);
    }
    return 0;
}

/* The Hessian's factor for a pair of eigenvalues x and y, with f and g the function of them. */
INLINE vec pair_factor(enum function function, vec x, vec y, vec f, vec g) {
    if (function == SQUARE_ROOT) return f * (g / (f + g));
    const vec half = 0.5 * (f - g), square = half * half; /* half / tanh(half), or its series */
    const mask close = square < 1e-4;
    return choose(close, 1 + square * (1.0 / 3 - square * (1.0 / 45)),
                  half * (x + y) / choose(close, all(1), x - y));
}

FUNCTION int curvature(const struct call *call) {
    const idx n = call->n, s = STRIDE(n);
    vec *sum = slot(call, 0), *vector = slot(call, 1);
    vec *half = slot(call, 2), *inside = slot(call, 3);
    FOR(team, TEAMS(call)) {
        clear(call, 1);
        load_operand(call, vector, call->input, team);
        FOR(group, GROUPS(call)) {
            const vec weights = weights_of(call, team, group);
            const vec *u = stored(call, call->spectra, n + 2, team, group);
            const vec *values = u + n * s, *mapped = values + s;
            multiply(half, u, vector, n, FLIP_B);
            multiply(inside, half, u, n, FLIP_B | LOWER);
            FOR(i, n) FOR(j, i + 1)
                inside[j * s + i] = inside[i * s + j] *=
                    weights * pair_factor(call->option, values[i], values[j], mapped[i], mapped[j]);
            multiply(half, inside, u, n, 0);
            add_product(sum, u, half, n);
        }
        save_symmetric(call, 0, team, sum);
    }
    return 0;
}

/* For one point a mean, always `across`. With the option, the factor's columns are orthogonal. */
FUNCTION int factorize(const struct call *call) {
    const idx n = call->n, s = STRIDE(n);
    vec *lower = slot(call, 0), *inverse = slot(call, 1), *u = slot(call, 2), *work = slot(call, 3);
    FOR(team, TEAMS(call)) {
        load_operand(call, u, call->input, team);
        cholesky(lower, u, n);
        invert(inverse, lower, n);
        FOR(i, n) FOR(j, n) u[i * s + j] = lower[j * s + i];
        if (call->option) {
            vec *values = lower;
            orthogonalize(u, values, work, NULL, call->accuracy, n);
            FOR(i, n) u[i * s] += 0 * values[i]; /* NaN, if that failed */
            multiply(work, u, inverse, n, 0);    /* the turn that u has taken */
            multiply(lower, inverse, work, n, FLIP_B | UPPER_A);
        }
        save_transpose(call, 0, team, u);
        save_transpose(call, 1, team, call->option ? lower : inverse);
    }
    return 0;
}

const struct passes PASSES = {
    NAME, LANES, {factor, survey, evened, decompose, curvature, factorize}};
