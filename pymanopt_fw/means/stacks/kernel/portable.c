/* The passes for any processor: two matrices at a time, as SSE2 and NEON hold. */
#include "kernel.h"

#define NAME "portable"
#define PASSES portable_passes
#define TARGET
#define LANES 2
#define TILE 3
#define SQRT(x) ((vec){sqrt((x)[0]), sqrt((x)[1])})
#define ANY(m) ((m)[0] | (m)[1])
#include "passes.h"
