/* Linear algebra on one matrix in each lane of a vector. No lane ever reads another.
 *
 * The including file sets TARGET, LANES, SQRT, ANY, and TILE: the side of the square of sums that
 * fits in its registers.
 */
#ifndef LANES_H
#define LANES_H

#include <float.h>
#include <math.h>
#include <stdint.h>

#include "kernel.h"

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef ptrdiff_t idx;

#define INLINE static inline __attribute__((always_inline)) TARGET
#define FUNCTION static TARGET
#define FOR(i, end) for (idx i = 0; i < (end); i++)
#define UNROLLED(i, end) _Pragma("GCC unroll 10") FOR(i, end)
#define ZERO ((vec){0})

INLINE vec all(double x) { return x - ZERO; }
INLINE vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec magnitude(vec x) { return (vec)((mask)x & INT64_MAX); }
INLINE vec with_sign(vec size, vec x) { return (vec)((mask)size | ((mask)x & INT64_MIN)); }
INLINE idx least(idx a, idx b) { return a < b ? a : b; }
INLINE int any(mask m) { return ANY(m) != 0; }

INLINE double total(vec x) {
    double sum = 0;
    UNROLLED(lane, LANES) sum += x[lane];
    return sum;
}

/* Of a positive, normal x = 2^k y with y near 1: log y = 2 artanh z, with |z| < 0.172. */
INLINE vec logarithm(vec x) {
    typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
    const bits biased = (bits)(x * 1.4142135623730951) >> 52;
    const vec k = (vec)(biased | (bits)all(0x1p52)) - (0x1p52 + 1023);
    const vec y = (vec)((bits)x - ((biased - 1023) << 52)), z = (y - 1) / (y + 1);
    vec series = all(2.0 / 21);
    UNROLLED(i, 10) series = series * (z * z) + 2.0 / (19 - 2 * i);
    return k * 0.6931471805599453 + z * series + 0 * x; /* the last term keeps a NaN */
}

INLINE vec inverse_sqrt(vec x) {
#ifdef ROUGH_INVERSE_SQRT /* four terms of a series take its 14 bits to 54, far sooner */
    vec y = ROUGH_INVERSE_SQRT(x), r = 1 - x * y * y;
    return y + y * r * (0.5 + r * (0.375 + r * 0.3125));
#else
    return 1 / SQRT(x);
#endif
}

INLINE vec dot(const vec *a, const vec *b, idx length) {
    vec even = ZERO, odd = ZERO; /* two sums, so that neither waits for the other */
    idx k = 0;
    for (; k + 1 < length; k += 2) {
        even += a[k] * b[k];
        odd += a[k + 1] * b[k + 1];
    }
    return k < length ? even + odd + a[k] * b[k] : even + odd;
}

enum {
    FLIP_A = 1,  /* use the transpose of a */
    FLIP_B = 2,  /* use the transpose of b */
    UPPER_A = 4, /* a, once flipped, has zeros below its diagonal */
    UPPER_B = 8, /* and so has b */
    LOWER = 16,  /* only the lower triangle of the product is wanted */
    ADD = 32,    /* add the product to `out` */
};

/* out = a b. Tiles that overhang the edge repeat the last row or column, and drop the result. */
INLINE void multiply_tiles(vec *out, const vec *a, const vec *b, idx n, const int how) {
    const idx s = STRIDE(n), a_step = how & FLIP_A ? s : 1, b_step = how & FLIP_B ? 1 : s;
    for (idx i = 0; i < n; i += TILE)
        for (idx j = 0; j < (how & LOWER ? i + 1 : n); j += TILE) {
            const vec *rows[TILE], *columns[TILE];
            vec sums[TILE][TILE];
            UNROLLED(p, TILE) {
                rows[p] = a + least(i + p, n - 1) * (how & FLIP_A ? 1 : s);
                columns[p] = b + least(j + p, n - 1) * (how & FLIP_B ? s : 1);
                UNROLLED(q, TILE) sums[p][q] = ZERO;
            }
            for (idx k = how & UPPER_A ? i : 0; k < (how & UPPER_B ? least(j + TILE, n) : n); k++)
                UNROLLED(p, TILE) UNROLLED(q, TILE)
                    sums[p][q] += rows[p][k * a_step] * columns[q][k * b_step];
            UNROLLED(p, TILE) UNROLLED(q, TILE) if (i + p < n && j + q < n) {
                vec *entry = out + (i + p) * s + j + q;
                *entry = how & ADD ? *entry + sums[p][q] : sums[p][q];
            }
        }
}

/* For 3 x 3 tensors the bookkeeping would be most of the work, so the compiler is told the size. */
INLINE void multiply(vec *out, const vec *a, const vec *b, idx n, const int how) {
    if (n == 3) multiply_tiles(out, a, b, 3, how);
    else multiply_tiles(out, a, b, n, how);
}

/* The factor of a's lower triangle, zeros included. Lanes that have none get NaN. */
FUNCTION void cholesky(vec *factor, const vec *a, idx n) {
    const idx s = STRIDE(n);
    FOR(j, n) {
        const vec *row = factor + j * s, square = a[j * s + j] - dot(row, row, j);
        const vec root = SQRT(choose(square > 0, square, all(NAN))), scale = 1 / root;
        factor[j * s + j] = root;
        for (idx i = j + 1; i < n; i++) {
            factor[i * s + j] = (a[i * s + j] - dot(factor + i * s, row, j)) * scale;
            factor[j * s + i] = ZERO;
        }
    }
}

/* The transpose of the inverse of a lower triangular matrix, zeros included. */
FUNCTION void invert(vec *inverse, const vec *factor, idx n) {
    const idx s = STRIDE(n);
    FOR(j, n) {
        const vec *row = factor + j * s, scale = 1 / row[j];
        inverse[j * s + j] = scale;
        FOR(i, j) {
            inverse[i * s + j] = -dot(row + i, inverse + i * s + i, j - i) * scale;
            inverse[j * s + i] = ZERO;
        }
    }
}

/* The trace of the product of two symmetric matrices, from their lower triangles. */
INLINE vec inner(const vec *a, const vec *b, idx n) {
    vec sum = ZERO;
    FOR(i, n) {
        const idx row = i * STRIDE(n);
        sum += 2 * dot(a + row, b + row, i) + a[row + i] * b[row + i];
    }
    return sum;
}

INLINE vec trace(const vec *a, idx n) {
    vec sum = ZERO;
    FOR(i, n) sum += a[i * STRIDE(n) + i];
    return sum;
}

INLINE void add_lower(vec *sum, vec weights, const vec *a, idx n) {
    FOR(i, n) FOR(j, i + 1) sum[i * STRIDE(n) + j] += weights * a[i * STRIDE(n) + j];
}

#endif
