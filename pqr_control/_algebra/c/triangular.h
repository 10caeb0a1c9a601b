/* Solves with a sparse triangular factor, which is stored by columns, in any order within each.
 *
 * The time goes into reading the factor. So the right-hand sides lie side by side in `x`, and share one pass over it.
 */

#define MOST_SIDES 2
#define AHEAD 1024

typedef struct {
    Index order;
    const int32_t *starts, *rows;
    const double *values, *inverse_diagonal; /* with two doubles for each entry, if they are complex */
} Triangular;

/* Each number of `x`, times i. */
static ALWAYS_INLINE void rotate(double *out, const double *x, int width)
{
    for (int c = 0; c < width; ++c) out[c] = c % 2 ? x[c - 1] : -x[c + 1];
}

/* x[j] = `sum` over the diagonal. */
static ALWAYS_INLINE void divide(double *out, const double *sum, const double *inverse, int width, int is_complex)
{
    double rotated[2 * MOST_SIDES] = {0};
    if (is_complex) rotate(rotated, sum, width);
    for (int c = 0; c < width; ++c) out[c] = is_complex ? inverse[0] * sum[c] + inverse[1] * rotated[c] : inverse[0] * sum[c];
}

/* Find one unknown, and take its column from the other equations. What that does to its own is then overwritten. */
static ALWAYS_INLINE void eliminate_column(const Triangular *T, Index j, double *x, int width, int is_complex)
{
    const int parts = is_complex ? 2 : 1;
    double found[2 * MOST_SIDES], rotated[2 * MOST_SIDES] = {0};
    divide(found, x + j * width, T->inverse_diagonal + parts * j, width, is_complex);
    if (is_complex) rotate(rotated, found, width);
    for (Index k = T->starts[j], end = T->starts[j + 1]; k < end; ++k) {
        const double re = T->values[parts * k], im = T->values[parts * k + parts - 1];
        double *row = x + (Index)T->rows[k] * width;
#pragma omp simd
        for (int c = 0; c < width; ++c) row[c] -= is_complex ? re * found[c] + im * rotated[c] : re * found[c];
    }
    memcpy(x + j * width, found, width * sizeof *x);
}

/* For the transpose, a column is an equation. Its own unknown is zero meanwhile, so the diagonal adds nothing. */
static ALWAYS_INLINE void solve_column(const Triangular *T, Index j, double *x, int width, int is_complex)
{
    const int parts = is_complex ? 2 : 1;
    const Index end = T->starts[j + 1];
    /* Two sums of each kind, so that one need not wait for the other. */
    double by_re[2][2 * MOST_SIDES] = {{0}}, by_im[2][2 * MOST_SIDES] = {{0}}, sum[2 * MOST_SIDES], rotated[2 * MOST_SIDES] = {0};
    memcpy(sum, x + j * width, width * sizeof *x);
    memset(x + j * width, 0, width * sizeof *x);
    for (Index k = T->starts[j]; k < end; k += 2) {
        const Index next = k + 1 < end ? k + 1 : k;
        const double *first = x + (Index)T->rows[k] * width, *second = x + (k + 1 < end ? T->rows[next] : j) * width;
        const double *a = T->values + parts * k, *b = T->values + parts * next;
#pragma omp simd
        for (int c = 0; c < width; ++c) {
            by_re[0][c] += a[0] * first[c];
            by_re[1][c] += b[0] * second[c];
            if (is_complex) by_im[0][c] += a[1] * first[c], by_im[1][c] += b[1] * second[c];
        }
    }
    for (int c = 0; c < width; ++c) by_im[0][c] += by_im[1][c];
    if (is_complex) rotate(rotated, by_im[0], width);
    for (int c = 0; c < width; ++c) sum[c] -= by_re[0][c] + by_re[1][c] + rotated[c];
    divide(x + j * width, sum, T->inverse_diagonal + parts * j, width, is_complex);
}

/* Ask for the entries that are AHEAD of this column's, since the processor foresees neither direction far enough. */
static ALWAYS_INLINE void prefetch_beyond(const Triangular *T, Index j, int is_forward, int parts)
{
#ifdef __GNUC__
    const Index shift = is_forward ? AHEAD : -AHEAD, first = T->starts[j] + shift, end = T->starts[j + 1] + shift;
    if (first < 0 || end > T->starts[T->order]) return;
    for (Index k = parts * first; k < parts * end; k += 8) __builtin_prefetch(T->values + k);
    for (Index k = first; k < end; k += 16) __builtin_prefetch(T->rows + k);
#endif
}

static ALWAYS_INLINE void substitute(const Triangular *T, double *x, int is_lower, int is_transposed, int width, int is_complex)
{
    for (Index step = 0; step < T->order; ++step) {
        const Index j = is_lower != is_transposed ? step : T->order - 1 - step;
        prefetch_beyond(T, j, is_lower != is_transposed, is_complex ? 2 : 1);
        if (is_transposed) solve_column(T, j, x, width, is_complex);
        else eliminate_column(T, j, x, width, is_complex);
    }
}

/* Each case is compiled with its width known. */
HOT static void solve_triangular(const Triangular *T, double *x, int is_lower, int is_transposed, int sides, int is_complex)
{
    if (is_complex && sides == 2) substitute(T, x, is_lower, is_transposed, 4, 1);
    else if (is_complex) substitute(T, x, is_lower, is_transposed, 2, 1);
    else if (sides == 2) substitute(T, x, is_lower, is_transposed, 2, 0);
    else substitute(T, x, is_lower, is_transposed, 1, 0);
}
