/* Compiled loops on packed forms, in the order of monomials.py. kernels.py checks the arguments, and says what each does.
 *
 * All but riccati.h and triangular.h rests on one fact. A form of degree d in the variables 0 … j is
 *
 *     v = v_0 + z_j·v_1 + … + z_j^d·v_d,
 *
 * where v_k has degree d − k in the variables before j; and these *segments* lie one after another. The first is the
 * form in those earlier variables, so a loop over j and k ≥ 1 passes over all of v from front to back.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "forms.h"
#include "nway.h"
#include "products.h"
#include "riccati.h"
#include "triangular.h"

typedef struct {
    Py_buffer views[8];
    int count;
} Buffers;

static PyObject *released(Buffers *buffers, int has_memory)
{
    for (int i = 0; i < buffers->count; ++i) PyBuffer_Release(&buffers->views[i]);
    if (!has_memory) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *py_differentiate_along(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 4};
    Py_buffer *view = buffers.views;
    Index rows, n, d, first, end;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*y*nnnnn", &view[0], &view[1], &view[2], &view[3], &rows, &n, &d, &first, &end)) return NULL;
    const Counts counts = {view[3].buf, d + 1};
    Py_BEGIN_ALLOW_THREADS
    for (Index i = first; i < end; ++i) differentiate_block(view[0].buf, view[1].buf, view[2].buf, rows, i, n, d, counts);
    Py_END_ALLOW_THREADS
    return released(&buffers, 1);
}

static PyObject *py_differentiate(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 3};
    Py_buffer *view = buffers.views;
    Index n, d, first, end;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*nnnn", &view[0], &view[1], &view[2], &n, &d, &first, &end)) return NULL;
    const Counts counts = {view[2].buf, d + 1};
    Py_BEGIN_ALLOW_THREADS
    for (Index i = first; i < end; ++i) differentiate((double *)view[0].buf + i * count(counts, n, d - 1), view[1].buf, i, n, d, counts);
    Py_END_ALLOW_THREADS
    return released(&buffers, 1);
}

static PyObject *py_multiply_runs(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 4};
    Py_buffer *view = buffers.views;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*y*", &view[0], &view[1], &view[2], &view[3])) return NULL;
    Py_BEGIN_ALLOW_THREADS
    multiply_runs(view[0].buf, view[1].buf, view[2].buf, view[3].buf, view[3].len / sizeof(Index));
    Py_END_ALLOW_THREADS
    return released(&buffers, 1);
}

static PyObject *py_scatter(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 3};
    Py_buffer *view = buffers.views;
    Index forms, length;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*nn", &view[0], &view[1], &view[2], &forms, &length)) return NULL;
    const Index *places = view[1].buf, size = view[1].len / sizeof *places;
    double *out = view[0].buf;
    const double *values = view[2].buf;
    /* It is too brief to be worth releasing the GIL. */
    for (Index form = 0; form < forms; ++form, out += length, values += size)
        for (Index i = 0; i < size; ++i) out[places[i]] += values[i];
    return released(&buffers, 1);
}

static PyObject *py_add_products(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 4};
    Py_buffer *view = buffers.views;
    Product product;
    Factor left, right;
    int widest, has_memory;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*y*(nn)(nnn)(nnn)ni", &view[0], &view[1], &view[2], &view[3], &product.forms, &product.length,
                          &left.degree, &left.first, &left.end, &right.degree, &right.first, &right.end, &product.n, &widest))
        return NULL;
    left.rows = view[1].buf;
    right.rows = view[2].buf;
    product.out = view[0].buf;
    product.depth = view[1].len / sizeof(Row);
    product.counts = (Counts){view[3].buf, left.degree + right.degree + 1};
    product.multiply = choose_multiply(widest);
    Py_BEGIN_ALLOW_THREADS
    has_memory = add_products(&product, left, right);
    Py_END_ALLOW_THREADS
    return released(&buffers, has_memory);
}

static PyObject *py_solve_block(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 7};
    Py_buffer *view = buffers.views;
    Index n, d, j;
    int is_discrete, is_coupled, has_memory;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*y*y*y*y*nnnpp", &view[0], &view[1], &view[2], &view[3], &view[4], &view[5], &view[6],
                          &n, &d, &j, &is_discrete, &is_coupled))
        return NULL;
    const Loop loop = {view[1].buf, view[2].buf, view[3].buf, view[4].buf, view[5].buf, {view[6].buf, d + 1}, n, d, is_discrete, is_coupled};
    Py_BEGIN_ALLOW_THREADS
    has_memory = solve_real_block(&loop, view[0].buf, j);
    Py_END_ALLOW_THREADS
    return released(&buffers, has_memory);
}

static Matrix read_matrix(const Py_buffer *view, int rows, int columns)
{
    Matrix matrix = {rows, columns, {{0}}};
    EACH(matrix) matrix.at[i][j] = ((const double *)view->buf)[i * columns + j];
    return matrix;
}

static void write_matrix(Py_buffer *view, const Matrix *matrix)
{
    EACH(*matrix) ((double *)view->buf)[i * matrix->columns + j] = matrix->at[i][j];
}

/* A converter for PyArg_ParseTuple, from (A, B, Q, R, N, n, m, is_discrete) to a LinearProblem. */
static int read_problem(PyObject *fields, void *problem)
{
    Py_buffer view[5];
    int n, m, is_discrete;
    if (!PyArg_ParseTuple(fields, "y*y*y*y*y*iip", &view[0], &view[1], &view[2], &view[3], &view[4], &n, &m, &is_discrete)) return 0;
    *(LinearProblem *)problem = (LinearProblem){read_matrix(&view[0], n, n), read_matrix(&view[1], n, m), read_matrix(&view[2], n, n),
                                                read_matrix(&view[3], m, m), read_matrix(&view[4], n, m), is_discrete};
    for (int i = 0; i < 5; ++i) PyBuffer_Release(&view[i]);
    return 1;
}

static PyObject *py_riccati_scales(PyObject *module, PyObject *args)
{
    LinearProblem problem;
    Py_buffer scale;
    (void)module;
    if (!PyArg_ParseTuple(args, "O&w*", read_problem, &problem, &scale)) return NULL;
    const int is_found = riccati_scales(&problem, scale.buf);
    PyBuffer_Release(&scale);
    return PyBool_FromLong(is_found);
}

static PyObject *py_solve_riccati(PyObject *module, PyObject *args)
{
    LinearProblem problem;
    Thresholds limits;
    Py_buffer view[4];
    Matrix found[3];
    (void)module;
    if (!PyArg_ParseTuple(args, "O&y*(ddd)w*w*w*", read_problem, &problem, &view[3], &limits.converged, &limits.negligible,
                          &limits.dominant, &view[0], &view[1], &view[2]))
        return NULL;
    const double error = solve_riccati(&problem, view[3].buf, limits, &found[0], &found[1], &found[2]);
    for (int i = 0; i < 3 && isfinite(error); ++i) write_matrix(&view[i], &found[i]);
    for (int i = 0; i < 4; ++i) PyBuffer_Release(&view[i]);
    return PyFloat_FromDouble(error);
}

static PyObject *py_solve_triangular(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 5};
    Py_buffer *view = buffers.views;
    int is_lower, is_transposed, sides, is_complex;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*y*y*ppip", &view[0], &view[1], &view[2], &view[3], &view[4], &is_lower, &is_transposed, &sides,
                          &is_complex))
        return NULL;
    const Triangular factor = {view[1].len / (Index)sizeof(int32_t) - 1, view[1].buf, view[2].buf, view[3].buf, view[4].buf};
    Py_BEGIN_ALLOW_THREADS
    solve_triangular(&factor, view[0].buf, is_lower, is_transposed, sides, is_complex);
    Py_END_ALLOW_THREADS
    return released(&buffers, 1);
}

static PyMethodDef methods[] = {
    {"differentiate_along", py_differentiate_along, METH_VARARGS, NULL},
    {"differentiate", py_differentiate, METH_VARARGS, NULL},
    {"multiply_runs", py_multiply_runs, METH_VARARGS, NULL},
    {"scatter", py_scatter, METH_VARARGS, NULL},
    {"add_products", py_add_products, METH_VARARGS, NULL},
    {"solve_block", py_solve_block, METH_VARARGS, NULL},
    {"riccati_scales", py_riccati_scales, METH_VARARGS, NULL},
    {"solve_riccati", py_solve_riccati, METH_VARARGS, NULL},
    {"solve_triangular", py_solve_triangular, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, methods, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit__compiled(void)
{
    PyObject *module = PyModule_Create(&definition);
#ifdef Py_GIL_DISABLED
    /* The loops share no state. Without this, importing them would turn the GIL on for the whole process. */
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
