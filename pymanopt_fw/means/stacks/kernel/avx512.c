/* The passes for AVX-512: eight matrices at a time. */
#include "kernel.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define BUILD avx512
#define TARGET __attribute__((target("avx512f,avx512dq,fma")))
#define LANES 8
#define TALL (4 - COMPLEX)
#define WIDE TALL
#define SQRT(x) ((vec)_mm512_sqrt_pd(x))
#define ROUGH_INVERSE_SQRT(x) _mm512_rsqrt14_pd(x)
#define ANY(m) _mm512_movepi64_mask((__m512i)(m))
#include "passes.h"
#endif
