/* The Python module: it picks an instruction set, checks the buffers' sizes and frees the GIL. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#include "kernel.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

/* The bytes of a cache line. Stores and working memory start at the first whole one. */
#define LINE 64

/* Fill `found` with the builds that this processor runs, best first, and count them. */
static int supported(const struct passes *found[3], int is_complex) {
    int count = 0;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        found[count++] = is_complex ? &avx512_complex : &avx512_real;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        found[count++] = is_complex ? &avx2_complex : &avx2_real;
#endif
    found[count++] = is_complex ? &portable_complex : &portable_real;
    return count;
}

static void *aligned(void *memory) {
    return (void *)(((uintptr_t)memory + LINE - 1) / LINE * LINE);
}

enum { WEIGHTS, INPUT, OUTPUT, FACTORS, SPECTRA, BUFFER_COUNT };

/* Whether each buffer is large enough. Sizes are doubles here, which cannot wrap round. */
static int fits(const struct call *call, int which, ptrdiff_t lanes, int width,
                const Py_buffer *buffers) {
    if (which < 0 || which >= PASS_COUNT || call->means < 1 || call->count < 1 || call->n < 1)
        return 0;
    const double means = call->means, count = call->count, n = call->n;
    const double groups = call->across ? ((call->means - 1) / lanes + 1) * count
                                       : ((call->count - 1) / lanes + 1) * means;
    const double items = means * count, each = means * n * n * width;
    const double row = groups * STRIDE(call->n) * lanes * width;
    const double factors = row * n + LINE / 8, spectra = row * (n + 2) + LINE / 8;
    const double needed[PASS_COUNT][BUFFER_COUNT] = {
        [FACTOR] = {items, count * each, 0, factors, 0},
        [SURVEY] = {items, count * each, 3 * (each + means), factors, 0},
        [EVENED] = {items, 2 * each, 2 * each, factors, 0},
        [MIDPOINT] = {0, 2 * each, each + means, 0, 0},
        [DECOMPOSE] = {items, each, each + means, factors, spectra},
        [CURVATURE] = {items, each, each, 0, spectra},
        [FACTORIZE] = {0, each, 2 * each, 0, 0},
        [NEWTON] = {items, each, each + 3 * means, factors, spectra},
    };
    for (int i = 0; i < BUFFER_COUNT; i++)
        if (buffers[i].len < 8 * needed[which][i]) return 0;
    return 1;
}

static int run_pass(pass *function, const struct call *call) {
#if defined(__x86_64__)
    /* Subnormal numbers arise in entries that should be zero, and are a hundred times slower. */
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON);
    const int status = function(call);
    _mm_setcsr(mode);
    return status;
#else
    return function(call);
#endif
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    struct call call = {0};
    Py_buffer buffers[BUFFER_COUNT];
    const char *name;
    int which, is_complex, status;
    if (!PyArg_ParseTuple(arguments, "i(spnnnn)y*y*w*w*w*|iddd", &which, &name, &is_complex,
                          &call.means, &call.count, &call.n, &call.across, buffers + WEIGHTS,
                          buffers + INPUT, buffers + OUTPUT, buffers + FACTORS, buffers + SPECTRA,
                          &call.option, call.limits, call.limits + 1, call.limits + 2))
        return NULL;

    const struct passes *found[3], *passes = NULL;
    for (int i = supported(found, is_complex); i--;)
        if (!strcmp(found[i]->name, name)) passes = found[i];
    PyObject *result = NULL;
    void *scratch = NULL;
    const int width = 1 + is_complex;
    if (!passes || !fits(&call, which, passes->lanes, width, buffers)) {
        PyErr_SetString(PyExc_ValueError, "The kernel has no such pass, or a buffer is too small.");
    } else if (!(scratch =
                     PyMem_Malloc(SCRATCH(call.n, which) * passes->lanes * width * 8 + LINE))) {
        PyErr_NoMemory();
    } else {
        call.weights = buffers[WEIGHTS].buf;
        call.input = buffers[INPUT].buf;
        call.output = buffers[OUTPUT].buf;
        call.factors = aligned(buffers[FACTORS].buf);
        call.spectra = aligned(buffers[SPECTRA].buf);
        call.scratch = aligned(scratch);
        Py_BEGIN_ALLOW_THREADS
        status = run_pass(passes->run[which], &call);
        Py_END_ALLOW_THREADS
        result = PyBool_FromLong(!status);
    }
    PyMem_Free(scratch);
    for (int i = 0; i < BUFFER_COUNT; i++) PyBuffer_Release(buffers + i);
    return result;
}

static PyObject *lanes(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing)) {
    const struct passes *found[3];
    const int count = supported(found, 0);
    PyObject *pairs = PyTuple_New(count);
    for (int i = 0; pairs && i < count; i++) {
        PyObject *pair = Py_BuildValue("sn", found[i]->name, found[i]->lanes);
        if (!pair || PyTuple_SetItem(pairs, i, pair)) Py_CLEAR(pairs);
    }
    return pairs;
}

static PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, "Run one pass, and say whether the matrices passed its checks."},
    {"lanes", lanes, METH_NOARGS, "The name and the lanes of each build that can run, best first."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel",
                                        .m_methods = methods};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
