/* The passes for AVX2: four matrices at a time. */
#include "kernel.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define BUILD avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define TALL (COMPLEX ? 2 : 4)
#define WIDE (COMPLEX ? 2 : 3)
#define SQRT(x) ((vec)_mm256_sqrt_pd(x))
#define ANY(m) _mm256_movemask_pd((__m256d)(m))
#include "passes.h"
#endif
