"""The fixed C functions that generated code calls. Matrices are stored row by row."""

HELPERS = {
    "sum": """\
static double NAME_sum(const double *in, long size)
{
    double sum = 0.0;
    for (long i = 0; i < size; ++i) sum += in[i];
    return sum;
}
""",
    "multiply": """\
static void NAME_multiply(const double *left, const double *right, long rows, long inner, long columns, double *out)
{
    for (long i = 0; i < rows; ++i)
        for (long j = 0; j < columns; ++j) {
            double sum = 0.0;
            for (long k = 0; k < inner; ++k) sum += left[i * inner + k] * right[k * columns + j];
            out[i * columns + j] = sum;
        }
}
""",
    "form": """\
/* Horner's rule on a homogeneous polynomial in `size` variables, with the coefficients c. Its monomials have
   sorted variables i[0] <= ... <= i[degree - 1], and the first of them changes fastest. */
static double NAME_form(const double *c, const double *z, int size, int degree)
{
    double sum[HIGHEST_DEGREE] = {0.0};
    int i[HIGHEST_DEGREE] = {0};
    for (;;) {
        double inner = 0.0;
        int k = 1;
        for (int j = 0; j <= i[1]; ++j) inner += *c++ * z[j];
        sum[1] += inner * z[i[1]];
        for (; k + 1 < degree && i[k] == i[k + 1]; ++k) {
            sum[k + 1] += sum[k] * z[i[k + 1]];
            sum[k] = 0.0;
            i[k] = 0;
        }
        if (++i[k] == size) return sum[k];
    }
}
""",
    "add_terms": """\
/* Each term has a coefficient, and in `places` its row and then its `degree` variables. */
static void NAME_add_terms(
    const double *coefficients, const long *places, long count, int degree, const double *in, double *out)
{
    for (long t = 0; t < count; ++t, places += degree + 1) {
        double term = coefficients[t];
        for (int k = 1; k <= degree; ++k) term *= in[places[k]];
        out[places[0]] += term;
    }
}
""",
    "root": """\
/* Newton's method, so that no maths library is needed. */
static double NAME_root(double square)
{
    double scale = 1.0, root = 2.0;
    if (square < 0.0) return (square - square) / (square - square);
    if (square == 0.0 || square - square != 0.0) return square;
    for (; square > 4.0; square *= 0.25) scale *= 2.0;
    for (; square < 1.0; square *= 4.0) scale *= 0.5;
    for (int step = 0; step < 6; ++step) root = 0.5 * (root + square / root);
    return scale * root;
}
""",
    "tanh": """\
/* Lambert's continued fraction at x/16, and then the formula for twice the argument, four times over.
   The value is carried as a fraction, so that it takes only one division. */
static double NAME_tanh(double x)
{
    const double y = (x > 20.0 ? 20.0 : x < -20.0 ? -20.0 : x) / 16.0, s = y * y;
    double above = y * (34459425.0 + s * (4729725.0 + s * (135135.0 + s * (990.0 + s))));
    double below = 34459425.0 + s * (16216200.0 + s * (945945.0 + s * (13860.0 + s * 45.0)));
    above /= 33554432.0; /* A power of two, which keeps the squares below within a float's range. */
    below /= 33554432.0;
    for (int doubling = 0; doubling < 4; ++doubling) {
        const double product = above * below;
        below = below * below + above * above;
        above = 2.0 * product;
    }
    return above / below;
}
""",
    "solve": """\
/* Gauss-Jordan elimination with pivoting, on a copy of the matrix in `work`. */
static void NAME_solve(const double *matrix, const double *right, long order, long columns, double *work, double *out)
{
    for (long i = 0; i < order * order; ++i) work[i] = matrix[i];
    for (long i = 0; i < order * columns; ++i) out[i] = right[i];
    for (long k = 0; k < order; ++k) {
        long best = k;
        double largest = 0.0, pivot;
        for (long i = k; i < order; ++i) {
            const double size = work[i * order + k] < 0.0 ? -work[i * order + k] : work[i * order + k];
            if (size > largest) largest = size, best = i;
        }
        /* Swap the pivot's row with row k, and scale it. */
        pivot = work[best * order + k];
        for (long j = k; j < order; ++j) {
            const double entry = work[best * order + j];
            work[best * order + j] = work[k * order + j];
            work[k * order + j] = entry / pivot;
        }
        for (long j = 0; j < columns; ++j) {
            const double entry = out[best * columns + j];
            out[best * columns + j] = out[k * columns + j];
            out[k * columns + j] = entry / pivot;
        }
        for (long i = 0; i < order; ++i) {
            const double factor = work[i * order + k];
            if (i == k) continue;
            for (long j = k; j < order; ++j) work[i * order + j] -= factor * work[k * order + j];
            for (long j = 0; j < columns; ++j) out[i * columns + j] -= factor * out[k * columns + j];
        }
    }
}
""",
    "interval": """\
/* Which interval of the grid holds the point, by bisection. The end intervals have no outer edge. */
static double NAME_interval(const double *grid, long size, double point)
{
    long low = 0, high = size - 1;
    while (high - low > 1) {
        const long middle = low + (high - low) / 2;
        if (point < grid[middle]) high = middle;
        else low = middle;
    }
    return (double)low;
}
""",
    "lookup": """\
static void NAME_lookup(const double *table, long rows, long columns, double index, double *out)
{
    const long row = index >= (double)rows ? rows - 1 : index > 0.0 ? (long)index : 0;
    for (long j = 0; j < columns; ++j) out[j] = table[row * columns + j];
}
""",
}
