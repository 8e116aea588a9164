/* What the module and each instruction set's build of the passes agree on.
 *
 * A call serves `means` stacks of `count` n x n matrices, a group at a time: one matrix in
 * each lane of a vector. The lanes hold neighbours in one stack or, if `across`, the same item of
 * neighbouring stacks. Spare lanes hold the identity, with weight 0. A group is stored as rows of
 * STRIDE(n) numbers: its Cholesky factors take n rows, and its spectra n + 2. A complex number is
 * a vector of real parts and one of imaginary parts.
 */
#ifndef KERNEL_H
#define KERNEL_H

#include <stddef.h>

/* Odd, so that the entries of a column do not compete for one set of the cache. */
#define STRIDE(n) ((n) | 1)
/* Rotations are logged and applied this many at a time, which keeps a strip of rows in cache. */
#define LOGGED 512
/* Working memory, in numbers: the eigensolver's rows and log, and then the passes' matrices. */
#define SMALL(n) (4 * STRIDE(n) + 2 * (LOGGED + (n)))
#define SCRATCH(n, which) (SMALL(n) + ((which) == NEWTON ? 15 : 7) * (n) * STRIDE(n))

enum function { LOGARITHM, SQUARE_ROOT };

struct call {
    ptrdiff_t means, count, n, across;
    const double *weights; /* (means, count) */
    const double *input;   /* the sizes that each pass needs are in module.c */
    double *output, *factors, *spectra;
    int option; /* the function; for FACTORIZE, whether columns are to be orthogonal */
    /* For SURVEY the asymmetry, the condition and the scale that are allowed. For the rest, the
     * eigenvectors' accuracy; and for NEWTON then the tolerance and the most steps. */
    double limits[3];
    void *scratch;
};

/* Only SURVEY can fail, by returning 1. The others give NaN for a mean that they cannot serve. */
typedef int pass(const struct call *);
enum { FACTOR, SURVEY, EVENED, MIDPOINT, DECOMPOSE, CURVATURE, FACTORIZE, NEWTON, PASS_COUNT };

struct passes {
    const char *name;
    ptrdiff_t lanes;
    pass *run[PASS_COUNT];
};

#if defined(__x86_64__)
extern const struct passes avx512_real, avx512_complex, avx2_real, avx2_complex;
#endif
extern const struct passes portable_real, portable_complex;

#endif
