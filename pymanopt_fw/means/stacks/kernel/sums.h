/* A team's sums at a point, which the single passes and Newton's steps share. */
#include "eigen.h"
#include "groups.h"

/* The cosine that may be left between a point's principal axes. A clip misses its bounds by it. */
#define AXES_ACCURACY 1e-14

/* a* a. */
FUNCTION void square_of(num *out, const num *a, idx n) {
    clear(out, n);
    add_product(out, a, a, n);
    mirror(out, n);
}

/* F* and the inverse of F, for the point F F*. With the option, F's columns are orthogonal.
 * It overwrites the first four slots. */
FUNCTION void factor_point(const struct call *call, num *rows, num *inverse, const num *point) {
    const idx n = call->n;
    num *lower = slot(call, 2), *back = slot(call, 3);
    cholesky(lower, point, n);
    invert(back, lower, n);
    adjoint(rows, lower, n);
    adjoint(inverse, back, n);
    if (!call->option) return;
    vec *values = (vec *)lower;
    orthogonalize(rows, values, call->scratch, 0, AXES_ACCURACY, n);
    FOR(i, n) rows[i * STRIDE(n)] = plus(rows[i * STRIDE(n)], real(0 * values[i])); /* keep NaN */
    product(lower, rows, back, n); /* the turn that the rows have taken */
    adjoint(slot(call, 0), back, n);
    product(inverse, lower, slot(call, 0), n);
}

/* Sets the weighted sum of f(T A T*), and returns that of its squared norm. A group's spectra are
 * its eigenvectors' adjoints as rows, its eigenvalues, and the function of those. */
FUNCTION vec sum_functions(const struct call *call, num *sum, const num *transform, idx team) {
    const idx n = call->n, s = STRIDE(n), is_log = call->option == LOGARITHM;
    num *work = slot(call, 0);
    vec squares = ZERO;
    clear(sum, n);
    FOR(group, GROUPS(call)) {
        const vec weights = weights_of(call, team, group);
        num *u = stored(call, call->spectra, n + 2, team, group);
        vec *values = (vec *)(u + n * s), *mapped = values + s, common = ZERO;
        multiply(u, stored(call, call->factors, n, team, group), transform, n,
                 FLIP_A | FLIP_B | UPPER_A);
        blank(u, weights, n);
        orthogonalize(u, values, call->scratch, is_log, call->limits[0], n);
        FOR(i, n) mapped[i] = is_log ? logarithm(values[i]) : SQRT(values[i]);
        /* What the logarithms share goes to the diagonal, clear of the vectors' error. */
        if (is_log) FOR(i, n) common += mapped[i] * (1.0 / n);
        FOR(i, n) {
            const vec scale = inverse_sqrt(values[i]), share = weights * (mapped[i] - common);
            FOR(j, n) work[i * s + j] = scaled(share, u[i * s + j] = scaled(scale, u[i * s + j]));
            sum[i * s + i] = plus(sum[i * s + i], real(weights * common));
            squares += weights * mapped[i] * mapped[i];
        }
        add_product(sum, u, work, n);
    }
    total_matrix(call, sum);
    return total(call, squares);
}

/* The Hessian's factor for a pair of eigenvalues x and y, with f and g the function of them. */
INLINE vec pair_factor(enum function function, vec x, vec y, vec f, vec g) {
    if (function == SQUARE_ROOT) return f * (g / (f + g));
    const vec half = 0.5 * (f - g), square = half * half; /* half / tanh(half), or its series */
    const mask close = square < 1e-4;
    return choose(close, 1 + square * (1.0 / 3 - square * (1.0 / 45)),
                  half * (x + y) / choose(close, all(1), x - y));
}

/* A Hessian product, from the spectra of the last sum_functions. */
FUNCTION void sum_curvatures(const struct call *call, num *sum, const num *vector, idx team) {
    const idx n = call->n, s = STRIDE(n);
    num *half = slot(call, 0), *inside = slot(call, 1);
    clear(sum, n);
    FOR(group, GROUPS(call)) {
        const vec weights = weights_of(call, team, group);
        const num *u = stored(call, call->spectra, n + 2, team, group);
        const vec *values = (const vec *)(u + n * s), *mapped = values + s;
        multiply(half, u, vector, n, FLIP_B);
        multiply(inside, half, u, n, FLIP_B | LOWER);
        FOR(i, n) FOR(j, i + 1) {
            const vec share =
                weights * pair_factor(call->option, values[i], values[j], mapped[i], mapped[j]);
            inside[j * s + i] = bar(inside[i * s + j] = scaled(share, inside[i * s + j]));
        }
        product(half, inside, u, n);
        add_product(sum, u, half, n);
    }
    total_matrix(call, sum);
}
