/* The same build, for Hermitian matrices. */
#define COMPLEX 1
#include "avx2.c"
