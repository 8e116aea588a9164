/* Newton's steps for free means whose whole stacks are at hand, for as long as each residual falls.
 * ../../newton.py is the twin, and takes over from there. The two costs' files give the reasons. */
#include "sums.h"

#define MOST_PRODUCTS 100
#define EACH(n) FOR(i, n) FOR(j, n) for (idx at = i * STRIDE(n) + j, once = 1; once; once = 0)

/* The slots, after those that factor_point overwrites. */
enum { ROWS = 4, INVERSE, TRIAL, BEST, RESIDUAL, STEP, LEFT, WAY, IMAGE, AXES };

/* The barycenter's steps are in the point's eigenbasis. These are its eigenvalues, and their
 * inverse roots. For the Karcher mean they are all alike. */
struct axes { vec *sizes, *scales; };

FUNCTION vec weighted(struct axes axes, const num *a, const num *b, idx n) {
    vec sum = ZERO;
    FOR(i, n) sum += axes.sizes[i] * re(dot(a + i * STRIDE(n), b + i * STRIDE(n), n));
    return sum;
}

/* Sets the target, which is zero at the mean, and returns the Karcher mean's cost. */
FUNCTION vec evaluate(const struct call *call, struct axes axes, idx team) {
    const idx n = call->n, is_log = call->option == LOGARITHM;
    num *rows = slot(call, ROWS), *target = slot(call, RESIDUAL), *own = slot(call, 0);
    factor_point(call, rows, slot(call, INVERSE), slot(call, TRIAL));
    const vec cost = sum_functions(call, target, is_log ? slot(call, INVERSE) : rows, team);
    FOR(i, n) axes.sizes[i] = axes.scales[i] = all(1);
    if (is_log) return cost;
    multiply_rows(own, rows, n);
    mirror(own, n);
    FOR(i, n) axes.scales[i] = inverse_sqrt(axes.sizes[i] = re(own[i * STRIDE(n) + i]));
    EACH(n)
        target[at] = scaled(axes.scales[i] * axes.scales[j], moved(target[at], all(-1), own[at]));
    return cost;
}

FUNCTION void hessian(const struct call *call, struct axes axes, idx team) {
    const idx n = call->n;
    const vec *d = axes.sizes, *scales = axes.scales;
    num *way = slot(call, WAY), *image = slot(call, IMAGE), *work = slot(call, 2);
    if (call->option == LOGARITHM) return sum_curvatures(call, image, way, team);
    EACH(n) work[at] = scaled((d[i] + d[j]) * (scales[i] * scales[j]), way[at]);
    sum_curvatures(call, image, work, team);
    product(work, slot(call, RESIDUAL), way, n);
    EACH(n) {
        const num turning = moved(scaled(d[j], work[at]), d[i], bar(work[j * STRIDE(n) + i]));
        image[at] = moved(scaled(scales[i] * scales[j], image[at]), -1 / (d[i] + d[j]), turning);
    }
    mirror(image, n);
}

/* Conjugate gradients. It adds to `products`, and returns the norm of what is left, if known. */
FUNCTION vec solve(const struct call *call, struct axes axes, mask going, vec *products, idx team) {
    const idx n = call->n, is_log = call->option == LOGARITHM;
    num *step = slot(call, STEP), *left = slot(call, LEFT), *way = slot(call, WAY);
    const num *image = slot(call, IMAGE);
    EACH(n) way[at] = left[at] = pick(going, slot(call, RESIDUAL)[at], real(ZERO));
    clear(step, n);
    vec square = weighted(axes, left, left, n), plain = inner(left, left, n);
    const vec size = SQRT(plain), loosest = all(is_log ? 0.01 : 0.1);
    const vec share = larger((is_log ? 0.006 : 0.015) * size, all(1e-6));
    const vec goal = larger(-larger(-share, -loosest) * size, all(0.5 * call->limits[1]));
    const mask far = plain > 100 * call->limits[1];
    for (idx count = 0; count < MOST_PRODUCTS && any(going); count++) {
        hessian(call, axes, team);
        *products += choose(going, all(1), ZERO);
        const vec curvature = weighted(axes, way, image, n), previous = square, before = plain;
        const mask used = going & ((curvature > 0) | (all(count) == 0));
        const vec length = choose(curvature > 0, square / curvature, all(1));
        EACH(n) {
            step[at] = pick(used, moved(step[at], length, way[at]), step[at]);
            left[at] = pick(used, moved(left[at], -length, image[at]), left[at]);
        }
        plain = inner(left, left, n), square = weighted(axes, left, left, n);
        going &= curvature > 0;
        const mask last = going & far & (plain * plain <= goal * goal * before);
        const vec turn = square / previous;
        EACH(n) {
            way[at] = pick(going, moved(left[at], turn, way[at]), real(ZERO));
            step[at] = pick(last, moved(step[at], length, way[at]), step[at]);
        }
        going &= ~last & (plain > goal * goal);
    }
    return choose(far, all(INFINITY), SQRT(plain));
}

/* exp(step / 2), by four terms of its series and squarings. It overwrites the step. */
FUNCTION void half_exponential(const struct call *call, num *root, vec square) {
    const idx n = call->n;
    num *half = slot(call, STEP), *second = slot(call, 1), *work = slot(call, 2);
    double largest = 0, scale = 0.5;
    FOR(lane, LANES) if (square[lane] < INFINITY) largest = fmax(largest, sqrt(square[lane]));
    while (largest * scale >= 0.25) scale /= 2;
    EACH(n) half[at] = scaled(all(scale), half[at]);
    product(second, half, half, n);
    EACH(n) work[at] = moved(scaled(all(1.0 / 6), half[at]), all(1.0 / 24), second[at]);
    product(root, second, work, n);
    EACH(n)
        root[at] = plus(moved(plus(root[at], half[at]), all(0.5), second[at]), real(all(i == j)));
    for (; scale < 0.5; scale *= 2) {
        product(work, root, root, n);
        copy(root, work, n);
    }
}

/* Take the step. Adds to `bound` what Newton's equation leaves out of the residual. */
FUNCTION vec advance(const struct call *call, struct axes axes, vec residual, vec cost, vec bound) {
    const idx n = call->n;
    num *step = slot(call, STEP), *root = slot(call, 0), *trial = slot(call, TRIAL);
    const vec square = inner(step, step, n);
    vec whitened = ZERO;
    if (call->option == LOGARITHM) {
        bound = (1 + SQRT(0.5 * cost)) * (bound + 0.5 * square);
        half_exponential(call, root, square);
    } else {
        EACH(n) {
            const num change = scaled(axes.sizes[i] * axes.scales[i] * axes.scales[j], step[at]);
            whitened += along(change, change);
            root[at] = plus(change, real(all(i == j)));
        }
        bound += 2 * residual * SQRT(square) + 2 * sqrt(n) * (1 + residual) * whitened;
        bound = choose(whitened < 1e-4, bound, all(INFINITY));
    }
    product(slot(call, 1), root, slot(call, ROWS), n);
    square_of(trial, slot(call, 1), n);
    return bound;
}

FUNCTION int newton(const struct call *call) {
    const idx n = call->n;
    const double tolerance = call->limits[1];
    const struct axes axes = {(vec *)slot(call, AXES), (vec *)slot(call, AXES + 1)};
    num *trial = slot(call, TRIAL), *best = slot(call, BEST), *inverse = slot(call, INVERSE);
    FOR(team, TEAMS(call)) {
        vec residual = all(INFINITY), steps = ZERO, products = ZERO;
        mask going = ~(mask){0};
        load_operand(call, trial, 0, team);
        copy(best, trial, n);
        for (idx count = 0; any(going); count++) {
            const vec cost = evaluate(call, axes, team);
            vec size = SQRT(inner(slot(call, RESIDUAL), slot(call, RESIDUAL), n)), rounding = ZERO;
            EACH(n) rounding += along(inverse[at], inverse[at]) * re(trial[j * STRIDE(n) + j]);
            rounding *= DBL_EPSILON;
            size = choose(size <= tolerance, larger(size, rounding / 30), size);
            going &= (size <= 0.9 * residual) | (size <= tolerance);
            EACH(n) best[at] = pick(going, trial[at], best[at]);
            residual = choose(going, size, residual);
            going &= residual > tolerance;
            if (count >= call->limits[2] || !any(going)) break;

            steps += choose(going, all(1), ZERO);
            const vec left = solve(call, axes, going, &products, team);
            const vec bound = left + advance(call, axes, size, cost, rounding);
            const mask done = going & (bound <= tolerance);
            EACH(n) best[at] = pick(done, trial[at], best[at]);
            residual = choose(done, bound, residual);
            going &= ~done;
        }
        save_matrix(call, 0, team, best);
        save_number(call, 1, 0, team, residual);
        save_number(call, 1, 1, team, steps);
        save_number(call, 1, 2, team, products);
    }
    return 0;
}
