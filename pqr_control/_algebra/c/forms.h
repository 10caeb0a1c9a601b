/* Derivatives and values of packed forms. */

typedef Py_ssize_t Index;

/* As kernels.HIGHEST_DEGREE. */
#define HIGHEST_DEGREE 20

/* Where the loader can choose, each hot loop is compiled twice: for any x86-64, and for one with AVX2 and FMA. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#define HOT __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define HOT
#endif

/* A helper of a hot loop must be inlined, or it is compiled only for the older processor. */
#ifdef __GNUC__
#define ALWAYS_INLINE inline __attribute__((always_inline))
#else
#define ALWAYS_INLINE inline
#endif

typedef struct {
    double re, im;
} Complex;

static inline Complex plus(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
static inline Complex minus(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
static inline Complex scaled(double a, Complex b) { return (Complex){a * b.re, a * b.im}; }
static inline Complex times(Complex a, Complex b) { return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

static inline Complex over(Complex a, Complex b)
{
    return scaled(1 / (b.re * b.re + b.im * b.im), times(a, (Complex){b.re, -b.im}));
}

/* The number of monomials of each degree, in each number of variables. */
typedef struct {
    const Index *table;
    Index width;
} Counts;

static inline Index count(Counts counts, Index n, Index d) { return counts.table[n * counts.width + d]; }

static inline void add_multiple(double *__restrict out, const double *__restrict v, double factor, Index length)
{
    for (Index i = 0; i < length; ++i) out[i] += factor * v[i];
}

/* out += the derivative along t of v, which has degree d ≥ 1 in n variables. */
HOT static void add_real_derivative(double *__restrict out, const double *__restrict v, const double *t, Index n, Index d, Counts counts)
{
    if (d == 1) {
        for (Index j = 0; j < n; ++j) out[0] += t[j] * v[j];
        return;
    }
    if (d == 2) {
        for (Index j = 0; j < n; v += ++j) {
            double sum = 2 * t[j] * v[j];
#pragma omp simd reduction(+ : sum)
            for (Index i = 0; i < j; ++i) {
                sum += t[i] * v[i];
                out[i] += t[j] * v[i];
            }
            out[j] += sum;
        }
        return;
    }
    for (Index j = 0; j < n; ++j) {
        /* Segment k gives segment k − 1 of the result through z_j, and segment k through the earlier variables. */
        double *target = out;
        for (Index k = 1; k <= d; ++k) {
            const Index length = count(counts, j, d - k);
            add_multiple(target, v, k * t[j], length);
            target += length;
            if (k < d && j > 0) add_real_derivative(target, v, t, j, d - k, counts);
            v += length;
        }
    }
}

/* Block i of the derivative of v along each row of t, in a row of `out`. v has degree d ≥ 2 in n variables.
 *
 * Block j of v is z_j·w_j, whose derivative is t_j·w_j plus z_j times that of w_j. The second term is in block j.
 */
HOT static void differentiate_block(double *out, const double *v, const double *t, Index rows, Index i, Index n, Index d, Counts counts)
{
    const Index start = count(counts, i, d - 1), length = count(counts, i + 1, d - 2), stride = count(counts, n, d - 1);
    for (Index row = 0; row < rows; ++row) {
        double *block = memset(out + row * stride + start, 0, length * sizeof *out);
        add_real_derivative(block, v + count(counts, i, d), t + row * n, i + 1, d - 1, counts);
    }
    for (Index j = i; j < n; ++j)
        for (Index row = 0; row < rows; ++row) add_multiple(out + row * stride + start, v + count(counts, j, d) + start, t[row * n + j], length);
}

/* `add_real_derivative` for complex coefficients. Each entry of t comes twice, once for each half of a number. */
HOT static void add_complex_derivative(Complex *__restrict out, const Complex *__restrict v, const Complex *t, Index n, Index d, Counts counts)
{
    if (d <= 2) {
        for (Index j = d == 1 ? n : 0, last = d == 1 ? n : n - 1; j <= last; v += ++j) {
            /* Two sums, so that a vector holds two numbers. */
            double sums[4] = {0, 0, 0, 0};
            const double *from = &v->re, *along = &t->re;
            Index i = 0;
            for (; i + 4 <= 2 * j; i += 4)
                for (int lane = 0; lane < 4; ++lane) sums[lane] += along[i + lane] * from[i + lane];
            Complex sum = {sums[0] + sums[2], sums[1] + sums[3]};
            if (j % 2) sum = plus(sum, scaled(t[j - 1].re, v[j - 1]));
            if (d == 1) {
                out[0] = plus(out[0], sum);
                return;
            }
            add_multiple(&out->re, from, t[j].re, 2 * j);
            out[j] = plus(out[j], plus(sum, scaled(2 * t[j].re, v[j])));
        }
        return;
    }
    for (Index j = 0; j < n; ++j) {
        Complex *target = out;
        for (Index k = 1; k <= d; ++k) {
            const Index length = count(counts, j, d - k);
            add_multiple(&target->re, &v->re, k * t[j].re, 2 * length);
            target += length;
            if (k < d && j > 0) add_complex_derivative(target, v, t, j, d - k, counts);
            v += length;
        }
    }
}

/* out = the derivative in variable i of v, which has degree d ≥ 2 in n variables. */
HOT static void differentiate(double *__restrict out, const double *__restrict v, Index i, Index n, Index d, Counts counts)
{
    /* Among the variables up to i, segment k gives segment k − 1 of the result. */
    const double *segment = v + count(counts, i, d);
    for (Index k = 1; k <= d; ++k) {
        const Index length = count(counts, i, d - k);
        for (Index at = 0; at < length; ++at) out[at] = k * segment[at];
        out += length;
        segment += length;
    }
    /* Each later block is its variable times a form of one degree less. */
    for (Index j = i + 1; j < n; out += count(counts, ++j, d - 2)) {
        if (d == 2) *out = v[count(counts, j, 2) + i];
        else differentiate(out, v + count(counts, j, d), i, j + 1, d - 1, counts);
    }
}

/* As kernels.TABLE_WIDTH. */
enum { TABLE_WIDTH = 8 };

/* out[run] = the next lengths[run] coefficients of v, times as many leading rows of the table. */
HOT static void multiply_runs(double *__restrict out, const double *v, const double *table, const Index *lengths, Index runs)
{
    for (Index run = 0; run < runs; v += lengths[run++], out += TABLE_WIDTH) {
        /* Two sums, so that neither waits for the other. */
        double even[TABLE_WIDTH] = {0}, odd[TABLE_WIDTH] = {0};
        const Index length = lengths[run];
        for (Index i = 0; i + 1 < length; i += 2)
#pragma omp simd
            for (int lane = 0; lane < TABLE_WIDTH; ++lane) {
                even[lane] += v[i] * table[i * TABLE_WIDTH + lane];
                odd[lane] += v[i + 1] * table[(i + 1) * TABLE_WIDTH + lane];
            }
        if (length % 2) add_multiple(even, table + (length - 1) * TABLE_WIDTH, v[length - 1], TABLE_WIDTH);
        for (int lane = 0; lane < TABLE_WIDTH; ++lane) out[lane] = even[lane] + odd[lane];
    }
}
