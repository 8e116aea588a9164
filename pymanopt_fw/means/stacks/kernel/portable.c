/* The passes for any processor: two matrices at a time, as SSE2 and NEON hold. */
#include "kernel.h"

#define BUILD portable
#define TARGET
#define LANES 2
#define TALL (3 - COMPLEX)
#define WIDE TALL
#define SQRT(x) ((vec){sqrt((x)[0]), sqrt((x)[1])})
#define ANY(m) ((m)[0] | (m)[1])
#include "passes.h"
