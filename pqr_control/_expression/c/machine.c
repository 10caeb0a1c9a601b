/* A register machine that runs the programs of in_lanes.py, which checks the arguments.
 *
 * A register holds one scalar of a formula for LANES columns of a batch. So an instruction is a few vector operations,
 * which cost more than finding it does, and the registers of a small formula stay in the first cache.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>

/* Merging two turns of a sum would move its accumulators from the processor's registers to memory. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#pragma GCC optimize("no-loop-unroll-and-jam")
#endif

#include "elementary.h"

#define LANES 64
#define MOST_ARRAYS 64

/* Where the loader can choose, the machine is compiled for AVX-512, for AVX2 and for any x86-64. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#define HOT __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define HOT
#endif

#if defined(__GNUC__)
#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < LANES; ++i)
#else
#define EACH_LANE for (int i = 0; i < LANES; ++i)
#endif

/* The operations of elementwise.py, by their names there. x, y and z are the operands. */
#define FORMULAS(X)                                                                                                      \
    X(add, x + y) X(subtract, x - y) X(multiply, x * y) X(divide, x / y) X(negative, -x) X(abs, fabs(x)) X(sqrt, sqrt(x)) \
    X(minimum, (x < y) | (x != x) ? x : y) X(maximum, (x > y) | (x != x) ? x : y) X(less, x < y ? 1.0 : 0.0)              \
    X(less_equal, x <= y ? 1.0 : 0.0) X(equal, x == y ? 1.0 : 0.0) X(is_finite, x - x == 0 ? 1.0 : 0.0)                   \
    X(where, x != 0 ? y : z) X(floor, floor(x)) X(power, pow(x, y)) X(arctan2, atan2(x, y)) X(erf, erf(x))                \
    X(erfc, erfc(x)) X(tan, tan(x)) X(sinh, sinh(x)) X(cosh, cosh(x)) X(expm1, expm1(x)) X(log1p, log1p(x))               \
    X(cbrt, cbrt(x)) X(arcsin, asin(x)) X(arccos, acos(x)) X(arctan, atan(x)) X(arcsinh, asinh(x)) X(arccosh, acosh(x))   \
    X(arctanh, atanh(x)) X(sinc, x != 0 ? sin(Py_MATH_PI * x) / (Py_MATH_PI * x) : 1.0) X(copy, x)
#define ELEMENTARY(X) X(sin, ) X(cos, ) X(exp, ) X(log, ) X(tanh, )
#define OTHERS(X) X(combination, ) X(dot, ) X(interval, ) X(lookup, ) X(load, ) X(store, ) X(call, ) X(end, )
#define OPERATIONS(X) FORMULAS(X) ELEMENTARY(X) OTHERS(X)

#define AS_CODE(name, formula) op_##name,
#define AS_TEXT(name, formula) #name " "
enum { OPERATIONS(AS_CODE) };

typedef Py_ssize_t Index;
typedef double Register[LANES];

/* The cases of `execute` say what a, b and c are, where they are not registers. */
typedef struct {
    int32_t operation, result, a, b, c;
} Instruction;

/* An array of shape (rows, passes, columns), with its strides in bytes. */
typedef struct {
    char *data;
    Index row, pass, column;
} Strided;

typedef struct {
    const Instruction *instructions;
    const int32_t *lists; /* of registers */
    const double *numbers; /* weights and tables */
    Register *registers;
    Strided arrays[MOST_ARRAYS];
    Index first, width; /* the columns that are in the lanes */
    Index pass;
} Machine;

INLINE char *place_of(const Machine *machine, const Strided *array, Index row)
{
    return array->data + row * array->row + machine->pass * array->pass + machine->first * array->column;
}

INLINE int all_have_stopped(const double *flags)
{
    int64_t goes_on = 0;
    for (int i = 0; i < LANES; ++i) goes_on |= flags[i] == 0;
    return !goes_on;
}

#define FORMULA_CASE(name, formula)                                                                                      \
    case op_##name: {                                                                                                    \
        const double *first = registers[a], *second = registers[b], *third = registers[c];                               \
        EACH_LANE {                                                                                                      \
            const double x = first[i], y = second[i], z = third[i];                                                      \
            (void)y, (void)z;                                                                                            \
            result[i] = (formula);                                                                                       \
        }                                                                                                                \
        break;                                                                                                           \
    }

#define ELEMENTARY_CASE(name, formula)                                                                                   \
    case op_##name: {                                                                                                    \
        const double *x = registers[a];                                                                                  \
        int64_t is_any_unusual = 0;                                                                                      \
        EACH_LANE result[i] = quick_##name(x[i]);                                                                        \
        for (int i = 0; i < LANES; ++i) is_any_unusual |= !name##_is_ordinary(x[i]);                                     \
        for (int i = 0; is_any_unusual && i < LANES; ++i)                                                                \
            if (!name##_is_ordinary(x[i])) result[i] = name(x[i]);                                                       \
        break;                                                                                                           \
    }

/* Run from an instruction to the next `end`. No result is in a register that its instruction reads. */
HOT static void execute(Machine *machine, Index start)
{
    Register *registers = machine->registers;
    for (const Instruction *next = machine->instructions + start;; ++next) {
        const Index a = next->a, b = next->b, c = next->c;
        double *result = registers[next->result];
        switch (next->operation) {
            FORMULAS(FORMULA_CASE)
            ELEMENTARY(ELEMENTARY_CASE)
        case op_combination: { /* of b registers, listed from a, with the weights from c */
            const int32_t *list = machine->lists + a;
            const double *weights = machine->numbers + c;
            double sum[LANES];
            EACH_LANE sum[i] = weights[0] * registers[list[0]][i];
            for (Index k = 1; k < b; ++k) {
                const double weight = weights[k], *x = registers[list[k]];
                EACH_LANE sum[i] += weight * x[i];
            }
            EACH_LANE result[i] = sum[i];
            break;
        }
        case op_dot: { /* of b pairs of registers, listed from a */
            const int32_t *list = machine->lists + a;
            double sum[LANES];
            EACH_LANE sum[i] = registers[list[0]][i] * registers[list[1]][i];
            for (Index k = 1; k < b; ++k) {
                const double *x = registers[list[2 * k]], *y = registers[list[2 * k + 1]];
                EACH_LANE sum[i] += x[i] * y[i];
            }
            EACH_LANE result[i] = sum[i];
            break;
        }
        case op_interval: /* how many of b edges, from c, are not above register a */
            for (int i = 0; i < LANES; ++i) {
                Index low = 0, high = b;
                while (low < high) {
                    const Index middle = (low + high) / 2;
                    if (registers[a][i] < machine->numbers[c + middle]) high = middle;
                    else low = middle + 1;
                }
                result[i] = (double)low;
            }
            break;
        case op_lookup: /* the one of b numbers, from c, that register a names; for NaN, the first */
            for (int i = 0; i < LANES; ++i) {
                const double index = registers[a][i];
                result[i] = machine->numbers[c + (index >= (double)b ? b - 1 : index >= 0 ? (Index)index : 0)];
            }
            break;
        case op_load: { /* row b of array a. Spare lanes repeat the last column, so they never hold up a loop. */
            const Strided *array = &machine->arrays[a];
            const char *place = place_of(machine, array, b);
            if (machine->width == LANES && array->column == sizeof(double)) {
                EACH_LANE result[i] = ((const double *)place)[i];
                break;
            }
            for (Index i = 0; i < LANES; ++i)
                result[i] = *(const double *)(place + (i < machine->width ? i : machine->width - 1) * array->column);
            break;
        }
        case op_store: { /* register c, in row b of array a, whose columns are side by side */
            double *place = (double *)place_of(machine, &machine->arrays[a], b);
            if (machine->width == LANES) {
                EACH_LANE place[i] = registers[c][i];
            } else {
                memcpy(place, registers[c], (size_t)machine->width * sizeof(double));
            }
            break;
        }
        case op_call: /* the instructions from a, b times; or if c is a register, until that is nowhere zero */
            for (Index k = 0; k < b && !(c >= 0 && all_have_stopped(registers[c])); ++k) execute(machine, a);
            break;
        default:
            return;
        }
    }
}

/* `entries` are the first instructions of the three parts of a program: before the passes, in each, and after them. */
static int run(Machine *machine, const Py_buffer *initial, const Index entries[3], Index passes, Index begin, Index end)
{
    const Index count = initial->len / (Index)sizeof(double);
    char *memory = malloc((size_t)(count + 1) * sizeof(Register));
    if (!memory) return 0;
    machine->registers = (Register *)(memory + (0 - (uintptr_t)memory) % 64); /* on the edge of a cache line */
    for (Index k = 0; k < count; ++k)
        for (int i = 0; i < LANES; ++i) machine->registers[k][i] = ((const double *)initial->buf)[k];

    for (machine->first = begin; machine->first < end; machine->first += LANES) {
        machine->width = end - machine->first < LANES ? end - machine->first : LANES;
        machine->pass = 0;
        execute(machine, entries[0]);
        for (; machine->pass < passes; ++machine->pass) execute(machine, entries[1]);
        machine->pass = 0;
        execute(machine, entries[2]);
    }
    free(memory);
    return 1;
}

/* An array may lack the axis of the passes, or that and the one of the rows. An axis of length 1 serves for all. */
static Strided strided(const Py_buffer *view)
{
    Index strides[3] = {0, 0, 0};
    for (int axis = 0; axis < view->ndim && axis < 3; ++axis)
        if (view->shape[axis] > 1) strides[axis == view->ndim - 1 ? 2 : axis] = view->strides[axis];
    return (Strided){view->buf, strides[0], strides[1], strides[2]};
}

static PyObject *py_run(PyObject *module, PyObject *args)
{
    Py_buffer tables[4], views[MOST_ARRAYS];
    PyObject *arrays;
    Index entries[3], passes, begin, end, held = 0;
    (void)module;
    if (!PyArg_ParseTuple(args, "y*y*y*y*(nnn)O!nnn", &tables[0], &tables[1], &tables[2], &tables[3], &entries[0], &entries[1],
                          &entries[2], &PyTuple_Type, &arrays, &passes, &begin, &end))
        return NULL;

    Machine machine = {.instructions = tables[0].buf, .lists = tables[1].buf, .numbers = tables[2].buf};
    const Index count = PyTuple_Size(arrays);
    if (count > MOST_ARRAYS) PyErr_SetString(PyExc_ValueError, "a program has too many arrays");
    for (; !PyErr_Occurred() && held < count; ++held) {
        if (PyObject_GetBuffer(PyTuple_GetItem(arrays, held), &views[held], PyBUF_STRIDES) < 0) break;
        machine.arrays[held] = strided(&views[held]);
    }
    if (!PyErr_Occurred()) {
        int has_memory;
        Py_BEGIN_ALLOW_THREADS
        has_memory = run(&machine, &tables[3], entries, passes, begin, end);
        Py_END_ALLOW_THREADS
        if (!has_memory) PyErr_NoMemory();
    }

    for (Index k = 0; k < held; ++k) PyBuffer_Release(&views[k]);
    for (int k = 0; k < 4; ++k) PyBuffer_Release(&tables[k]);
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"run", py_run, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_machine", NULL, 0, methods, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit__machine(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (!module) return NULL;
#ifdef Py_GIL_DISABLED
    /* Calls share no state. Without this, importing the machine would turn the GIL on for the whole process. */
    PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    if (PyModule_AddStringConstant(module, "OPERATIONS", OPERATIONS(AS_TEXT)) < 0
        || PyModule_AddIntConstant(module, "LANES", LANES) < 0) {
        Py_DECREF(module);
        return NULL;
    }
    return module;
}
