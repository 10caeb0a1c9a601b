/* Compiled loops on packed forms, in the order of monomials.py. kernels.py checks the arguments, and says what each does.
 *
 * Everything here rests on one fact. A form of degree d in the variables 0 … j is
 *
 *     v = v_0 + z_j·v_1 + … + z_j^d·v_d,
 *
 * where v_k has degree d − k in the variables before j; and these *segments* lie one after another. The first is the
 * form in those earlier variables, so a loop over j and k ≥ 1 passes over all of v from front to back.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "forms.h"
#include "nway.h"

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

static PyObject *py_add_derivative(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 4};
    Py_buffer *view = buffers.views;
    Index n, d;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*y*nn", &view[0], &view[1], &view[2], &view[3], &n, &d)) return NULL;
    const Counts counts = {view[3].buf, d + 1};
    Py_BEGIN_ALLOW_THREADS
    add_real_derivative(view[0].buf, view[1].buf, view[2].buf, n, d, counts);
    Py_END_ALLOW_THREADS
    return released(&buffers, 1);
}

static PyObject *py_scatter(PyObject *module, PyObject *args)
{
    Buffers buffers = {.count = 3};
    Py_buffer *view = buffers.views;
    Index forms, length, offset, rows, columns, width;
    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*y*nnnnnn", &view[0], &view[1], &view[2], &forms, &length, &offset, &rows, &columns, &width))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    for (Index form = 0; form < forms; ++form) {
        double *out = (double *)view[0].buf + form * length + offset;
        scatter(out, view[1].buf, (const double *)view[2].buf + form * rows * columns, rows, columns, width);
    }
    Py_END_ALLOW_THREADS
    return released(&buffers, 1);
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

static PyMethodDef methods[] = {
    {"add_derivative", py_add_derivative, METH_VARARGS, NULL},
    {"scatter", py_scatter, METH_VARARGS, NULL},
    {"solve_block", py_solve_block, METH_VARARGS, NULL},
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
