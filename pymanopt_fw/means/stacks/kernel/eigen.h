/* Making the rows of a matrix U orthogonal by turning them, which leaves M = U* U as it is.
 * The rows are then M's eigenvectors, and their squared lengths its eigenvalues.
 *
 * Householder and QL on U U* do it fastest, but only to the precision of the largest eigenvalue.
 * Where that is not enough, Jacobi rotations finish the work, each to its own rows' precision.
 */
#include "lanes.h"

/* U is turned this many columns at a time: enough work to hide the delay of each step. */
#define STRIP (COMPLEX ? 2 : 4)
/* Stands in for zero in a matrix of trace 1, so that no rotation is 0 / 0. */
#define TINY 1e-60
/* QL takes two or three sweeps for an eigenvalue. */
#define MOST_TRIES 60
/* Jacobi takes one or two after QL, but a hundred if eigenvalues span 150 powers of ten. */
#define MOST_SWEEPS 1000
/* Below this share of the trace, an eigenvalue keeps nine digits at most when rows are mixed. */
#define FAINT 1e-13

/* Reduce the lower triangle of a to the diagonal d, with e[i] between i and i + 1. Row i of a is
 * left with the v of its reflection I - v* v, of length i, and then with the phase that makes e
 * real. */
FUNCTION void tridiagonalize(num *a, vec *d, vec *e, num *restrict w, idx n) {
    const idx s = STRIDE(n);
    num turn = real(all(1));
    for (idx i = n - 1; i >= 0; i--) {
        num *restrict v = a + i * s;
        d[i] = re(v[i]);
        v[i] = turn;
        if (!i) break;
        const num sign = phase(v[i - 1]);
        const vec square = re(dot(v, v, i)), length = SQRT(square);
        turn = times(turn, sign);
        e[i - 1] = i > 1 ? -length : length;
        if (i == 1) continue;
        const vec scale = inverse_sqrt(square + length * along(sign, v[i - 1]));
        v[i - 1] = moved(v[i - 1], length, sign);
        FOR(j, i) v[j] = scaled(choose(square > TINY, scale, ZERO), v[j]);
        FOR(j, i) { /* w = v a */
            const num *row = a + j * s, x = v[j];
            num sums[2] = {scaled(re(row[j]), x), real(ZERO)};
            for (idx k = 0; k < j; k += 2) UNROLLED(p, 2) if (!p || k + 1 < j) {
                const num entry = row[k + p];
                w[k + p] = add_times(w[k + p], entry, x);
                sums[p] = add_times(sums[p], v[k + p], bar(entry));
            }
            w[j] = plus(sums[0], sums[1]);
        }
        const vec half = -0.5 * re(dot(w, v, i));
        FOR(j, i) w[j] = moved(w[j], half, v[j]);
        FOR(j, i) {
            num *restrict row = a + j * s;
            const num x = bar(v[j]), y = bar(w[j]);
            FOR(k, j + 1) row[k] = less_times(less_times(row[k], x, w[k]), y, v[k]);
        }
    }
}

/* A strip that overhangs the edge repeats the last column: all its loads precede its stores. */
INLINE void find_strip(num **strip, num *u, idx first, idx n) {
    UNROLLED(p, STRIP) strip[p] = u + least(first + p, n - 1);
}

FUNCTION void reflect(num *u, const num *reflections, idx n) {
    const idx s = STRIDE(n);
    for (idx first = 0; first < n; first += STRIP) {
        num *strip[STRIP], sums[STRIP], next[STRIP], x[STRIP];
        find_strip(strip, u, first, n);
        const num *v = reflections + (n - 1) * s;
        UNROLLED(p, STRIP) next[p] = real(ZERO);
        FOR(j, n - 1) UNROLLED(p, STRIP) next[p] = add_times(next[p], v[j], strip[p][j * s]);
        for (idx i = n - 1; i > 1; i--, v -= s) { /* each sweep finds the next one's sums */
            UNROLLED(p, STRIP) sums[p] = next[p], next[p] = real(ZERO);
            FOR(j, i) {
                const num following = j < i - 1 ? v[j - s] : real(ZERO);
                UNROLLED(p, STRIP) x[p] = less_times(strip[p][j * s], bar(v[j]), sums[p]);
                UNROLLED(p, STRIP) next[p] = add_times(next[p], following, strip[p][j * s] = x[p]);
            }
        }
    }
    FOR(i, n - 1) FOR(j, n) u[i * s + j] = times(reflections[i * s + i], u[i * s + j]);
}

/* Apply logged sweeps. Each rotates neighbouring rows, from the last up to the row in `tops`. */
FUNCTION void rotate(num *u, const vec *log, const idx *tops, idx sweeps, idx n) {
    const idx s = STRIDE(n);
    for (idx first = 0; first < n; first += STRIP) {
        num *strip[STRIP], carried[STRIP], x[STRIP];
        find_strip(strip, u, first, n);
        const vec *next = log;
        FOR(sweep, sweeps) {
            const idx top = tops[sweep];
            UNROLLED(p, STRIP) carried[p] = strip[p][(n - 1) * s];
            for (idx i = n - 2; i >= top; i--, next += 2) {
                const vec cosine = next[0], sine = next[1];
                UNROLLED(p, STRIP) x[p] = strip[p][i * s];
                UNROLLED(p, STRIP) {
                    strip[p][(i + 1) * s] = moved(scaled(sine, x[p]), cosine, carried[p]);
                    carried[p] = moved(scaled(cosine, x[p]), -sine, carried[p]);
                }
            }
            UNROLLED(p, STRIP) strip[p][top * s] = carried[p];
        }
    }
}

/* Wilkinson's shift, for the first eigenvalue from `top` on that each lane has yet to find. */
INLINE vec find_shift(const vec *d, const vec *e, idx top, idx n) {
    idx i = least(top + 3, n - 2);
    vec own = d[i], next = d[i + 1], link = e[i];
    while (i-- > top) {
        mask open = magnitude(e[i]) > DBL_EPSILON;
        own = choose(open, d[i], own);
        next = choose(open, d[i + 1], next);
        link = choose(open, e[i], link);
    }
    vec half = 0.5 * (next - own), square = link * link + TINY * TINY;
    return own - square / (half + with_sign(SQRT(half * half + square), half));
}

/* QL on a tridiagonal matrix of trace 1, turning u with it. The shift is explicit, so a sweep
 * passes through a zero of e, and the lanes need not agree on where their matrices split.
 * Returns 1 if it gave up, which leaves u a true factor all the same. */
FUNCTION int diagonalize(vec *d, vec *e, num *u, vec *log, idx n) {
    idx tops[LOGGED], sweeps = 0, logged = 0;
    for (idx top = 0; top < n - 1; top++)
        for (int tries = 0; any(magnitude(e[top]) > DBL_EPSILON); tries++) {
            if (tries == MOST_TRIES) return 1;
            vec shift = find_shift(d, e, top, n);
            vec p = d[n - 1] - shift, cosine = all(1), sine = ZERO;
            for (idx i = n - 2; i >= top; i--, logged++) {
                /* Where a matrix splits there is no rotation, and its sweep starts afresh. */
                const mask open = magnitude(e[i]) > DBL_EPSILON;
                vec link = choose(open, e[i], ZERO), pivot = choose(open, p, all(1));
                vec own = d[i] - shift, g = cosine * link, h = cosine * p;
                vec square = pivot * pivot + link * link, scale = inverse_sqrt(square);
                e[i + 1] = sine * choose(open, square * scale, p);
                log[2 * logged] = cosine = pivot * scale;
                log[2 * logged + 1] = sine = link * scale;
                p = (pivot * own - link * g) * scale;
                d[i + 1] = h + sine * (cosine * g + sine * own) + shift;
            }
            e[top] = sine * p;
            d[top] = cosine * p + shift;
            tops[sweeps++] = top;
            if (logged >= LOGGED) {
                rotate(u, log, tops, sweeps, n);
                sweeps = logged = 0;
            }
        }
    rotate(u, log, tops, sweeps, n);
    return 0;
}

/* Jacobi's rotation of two rows, in the lanes that want it. */
INLINE void separate(num *x, num *y, mask wanted, idx n) {
    const vec xx = re(dot(x, x, n)), yy = re(dot(y, y, n)), scale = 1 / (xx + yy);
    const num link = scaled(scale, dot(x, y, n));
    const vec half = 0.5 * (yy - xx) * scale, root = SQRT(half * half + along(link, link) + TINY);
    const num tangent = pick(wanted, scaled(1 / (half + with_sign(root, half)), link), real(ZERO));
    const vec cosine = inverse_sqrt(1 + along(tangent, tangent));
    const num sine = scaled(cosine, tangent);
    FOR(k, n) {
        const num a = x[k], b = y[k];
        x[k] = less_times(scaled(cosine, a), sine, b);
        y[k] = add_times(scaled(cosine, b), bar(sine), a);
    }
}

/* Rotate pairs of rows until no cosine is above `limit`. Returns the lanes that fail. */
FUNCTION mask polish(num *u, num *gram, vec *scales, double limit, idx n) {
    const idx s = STRIDE(n);
    mask open = {0};
    FOR(sweep, MOST_SWEEPS) {
        open = (mask){0};
        multiply_rows(gram, u, n);
        FOR(i, n) scales[i] = inverse_sqrt(re(gram[i * s + i]));
        FOR(i, n) FOR(j, i) {
            const num cosine = scaled(scales[i] * scales[j], gram[i * s + j]);
            const mask wanted = along(cosine, cosine) > limit * limit;
            if (any(wanted)) separate(u + i * s, u + j * s, wanted, n);
            open |= wanted;
        }
        if (!any(open)) break;
    }
    return open;
}

/* Make the rows of u orthogonal to about `accuracy`. `values` gets their squared lengths, or NaN
 * where that fails. `work` has room for SMALL(n) numbers and two matrices.
 *
 * QL mixes long rows into short ones, which is harmless if only the columns differ in size. If the
 * rows may too, it is `careful`: Jacobi alone then serves the worst matrices. */
FUNCTION void orthogonalize(num *u, vec *values, num *work, int careful, double accuracy, idx n) {
    const idx s = STRIDE(n);
    num *gram = work + SMALL(n), *before = gram + n * s;
    vec *d = (vec *)(work + s), *e = d + s, *log = e + s;
    multiply_rows(gram, u, n);
    const vec scale = 1 / trace(gram, n);
    FOR(i, n) FOR(j, i + 1) gram[i * s + j] = scaled(scale, gram[i * s + j]);
    tridiagonalize(gram, d, e, work, n);
    if (careful) copy(before, u, n);
    reflect(u, gram, n);
    int rough = diagonalize(d, e, u, log, n);

    /* QL errs by a few roundings of the trace. Nor can a cosine of that size be told from zero. */
    const double rounding = (2 + sqrt(n)) * DBL_EPSILON;
    vec smallest = d[0];
    FOR(i, n) smallest = choose(d[i] < smallest, d[i], smallest);
    rough |= any(smallest * accuracy < rounding);
    if (rough && careful && any(smallest < FAINT)) copy(u, before, n);
    mask failed = {0};
    if (rough) failed = polish(u, gram, d, fmax(accuracy / n, rounding), n);
    FOR(i, n) {
        const vec square = re(dot(u + i * s, u + i * s, n));
        values[i] = choose(~failed & (square > 1e-300) & (square < 1e300), square, all(NAN));
    }
}
