/* Linear algebra on one matrix in each lane of a vector. No lane ever reads another.
 *
 * The including file sets TARGET, LANES, SQRT, ANY, and TALL and WIDE: a tile of sums that
 * fits in its registers. An entry of a matrix is a `num`, which is real unless it sets COMPLEX.
 */
#ifndef LANES_H
#define LANES_H

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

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
INLINE vec larger(vec a, vec b) { return choose(a > b, a, b); }
INLINE idx least(idx a, idx b) { return a < b ? a : b; }
INLINE int any(mask m) { return ANY(m) != 0; }

#ifdef COMPLEX
typedef struct { vec re, im; } num;
INLINE num pair(vec re, vec im) { return (num){re, im}; }
INLINE vec re(num a) { return a.re; }
INLINE vec im(num a) { return a.im; }
#else
#define COMPLEX 0
typedef vec num;
INLINE num pair(vec re, vec im) { return (void)im, re; }
INLINE vec re(num a) { return a; }
INLINE vec im(num a) { return (void)a, ZERO; }
#endif

INLINE num real(vec x) { return pair(x, ZERO); }
INLINE num bar(num a) { return pair(re(a), -im(a)); }
INLINE num plus(num a, num b) { return pair(re(a) + re(b), im(a) + im(b)); }
INLINE num scaled(vec x, num a) { return pair(x * re(a), x * im(a)); }
INLINE num pick(mask m, num a, num b) {
    return pair(choose(m, re(a), re(b)), choose(m, im(a), im(b)));
}
/* a + x b; a + b c; a - b c; a b; and the real part of a times the conjugate of b. */
INLINE num moved(num a, vec x, num b) { return pair(re(a) + x * re(b), im(a) + x * im(b)); }
INLINE num add_times(num a, num b, num c) {
    const num part = moved(a, re(b), c);
    return COMPLEX ? pair(re(part) - im(b) * im(c), im(part) + im(b) * re(c)) : part;
}
INLINE num less_times(num a, num b, num c) { return add_times(a, pair(-re(b), -im(b)), c); }
INLINE num times(num a, num b) {
    return COMPLEX ? moved(scaled(re(a), b), im(a), pair(-im(b), re(b))) : scaled(re(a), b);
}
INLINE vec along(num a, num b) { return COMPLEX ? re(a) * re(b) + im(a) * im(b) : re(a) * re(b); }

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

/* a over its size; 1 if it is next to nothing. */
INLINE num phase(num a) {
    if (!COMPLEX) return real(with_sign(all(1), re(a)));
    const vec square = along(a, a);
    return pick(square > 1e-200, scaled(inverse_sqrt(square), a), real(all(1)));
}

/* The sum of a times the conjugate of b. */
INLINE num dot(const num *a, const num *b, idx length) {
    num even = real(ZERO), odd = real(ZERO); /* two sums, so that neither waits for the other */
    idx k = 0;
    for (; k + 1 < length; k += 2) {
        even = add_times(even, a[k], bar(b[k]));
        odd = add_times(odd, a[k + 1], bar(b[k + 1]));
    }
    return plus(k < length ? add_times(even, a[k], bar(b[k])) : even, odd);
}

enum {
    FLIP_A = 1,  /* use the adjoint of a */
    FLIP_B = 2,  /* use the adjoint of b */
    UPPER_A = 4, /* a, once flipped, has zeros below its diagonal */
    UPPER_B = 8, /* and so has b */
    LOWER = 16,  /* only the lower triangle of the product is wanted */
    ADD = 32,    /* add the product to `out` */
};

/* out = a b. Tiles that overhang the edge repeat the last row or column, and drop the result. */
INLINE void multiply_tiles(num *out, const num *a, const num *b, idx n, const int how) {
    const idx s = STRIDE(n), a_step = how & FLIP_A ? s : 1, b_step = how & FLIP_B ? 1 : s;
    for (idx i = 0; i < n; i += TALL)
        for (idx j = 0; j < (how & LOWER ? least(i + TALL, n) : n); j += WIDE) {
            const num *rows[TALL], *columns[WIDE];
            num sums[TALL][WIDE];
            UNROLLED(p, TALL) rows[p] = a + least(i + p, n - 1) * (how & FLIP_A ? 1 : s);
            UNROLLED(q, WIDE) columns[q] = b + least(j + q, n - 1) * (how & FLIP_B ? s : 1);
            UNROLLED(p, TALL) UNROLLED(q, WIDE) sums[p][q] = real(ZERO);
            for (idx k = how & UPPER_A ? i : 0; k < (how & UPPER_B ? least(j + WIDE, n) : n); k++)
                UNROLLED(p, TALL) UNROLLED(q, WIDE) {
                    const num x = rows[p][k * a_step], y = columns[q][k * b_step];
                    sums[p][q] =
                        add_times(sums[p][q], how & FLIP_A ? bar(x) : x, how & FLIP_B ? bar(y) : y);
                }
            UNROLLED(p, TALL) UNROLLED(q, WIDE) if (i + p < n && j + q < n) {
                num *entry = out + (i + p) * s + j + q;
                *entry = how & ADD ? plus(*entry, sums[p][q]) : sums[p][q];
            }
        }
}

/* For 3 x 3 tensors the bookkeeping would be most of the work, so the compiler is told the size. */
INLINE void multiply(num *out, const num *a, const num *b, idx n, const int how) {
    if (n == 3) multiply_tiles(out, a, b, 3, how);
    else multiply_tiles(out, a, b, n, how);
}

FUNCTION void product(num *out, const num *a, const num *b, idx n) { multiply(out, a, b, n, 0); }

/* The lower triangle of u u*. */
FUNCTION void multiply_rows(num *out, const num *u, idx n) {
    multiply(out, u, u, n, FLIP_B | LOWER);
}

/* Add a* b to the lower triangle of `sum`. */
FUNCTION void add_product(num *sum, const num *a, const num *b, idx n) {
    multiply(sum, a, b, n, FLIP_A | LOWER | ADD);
}

FUNCTION void adjoint(num *out, const num *a, idx n) {
    FOR(i, n) FOR(j, n) out[i * STRIDE(n) + j] = bar(a[j * STRIDE(n) + i]);
}

/* Make a Hermitian, from its lower triangle. */
FUNCTION void mirror(num *a, idx n) {
    const idx s = STRIDE(n);
    FOR(i, n) {
        FOR(j, i) a[j * s + i] = bar(a[i * s + j]);
        a[i * s + i] = real(re(a[i * s + i]));
    }
}

INLINE void copy(num *out, const num *a, idx n) { memcpy(out, a, n * STRIDE(n) * sizeof(num)); }
INLINE void clear(num *a, idx n) { memset(a, 0, n * STRIDE(n) * sizeof(num)); }

/* The factor of a's lower triangle, zeros included. Lanes that have none get NaN. */
FUNCTION void cholesky(num *factor, const num *a, idx n) {
    const idx s = STRIDE(n);
    FOR(j, n) {
        const num *row = factor + j * s;
        const vec square = re(a[j * s + j]) - re(dot(row, row, j));
        const vec root = SQRT(choose(square > 0, square, all(NAN))), scale = 1 / root;
        factor[j * s + j] = real(root);
        for (idx i = j + 1; i < n; i++) {
            const num rest = moved(a[i * s + j], all(-1), dot(factor + i * s, row, j));
            factor[i * s + j] = scaled(scale, rest);
            factor[j * s + i] = real(ZERO);
        }
    }
}

/* The adjoint of the inverse of a Cholesky factor, zeros included. */
FUNCTION void invert(num *inverse, const num *factor, idx n) {
    const idx s = STRIDE(n);
    FOR(j, n) {
        const num *row = factor + j * s;
        const vec scale = 1 / re(row[j]);
        inverse[j * s + j] = real(scale);
        FOR(i, j) {
            inverse[i * s + j] = scaled(-scale, dot(inverse + i * s + i, row + i, j - i));
            inverse[j * s + i] = real(ZERO);
        }
    }
}

/* The trace of the product of two Hermitian matrices, from their lower triangles. */
FUNCTION vec inner(const num *a, const num *b, idx n) {
    vec sum = ZERO;
    FOR(i, n) {
        const idx row = i * STRIDE(n);
        sum += 2 * re(dot(a + row, b + row, i)) + along(a[row + i], b[row + i]);
    }
    return sum;
}

INLINE vec trace(const num *a, idx n) {
    vec sum = ZERO;
    FOR(i, n) sum += re(a[i * STRIDE(n) + i]);
    return sum;
}

INLINE void add_lower(num *sum, vec weights, const num *a, idx n) {
    const idx s = STRIDE(n);
    FOR(i, n) FOR(j, i + 1) sum[i * s + j] = moved(sum[i * s + j], weights, a[i * s + j]);
}

#endif
