/* The Riccati equation of a small problem, on which NumPy's time would go to its calls.
 *
 * These are the steps of _solvers/scaling.py, doubling.py and newton.py, under the same names. They serve a problem that
 * gives no trouble. On any sign of it they give up, and leave it to those modules.
 */

/* As kernels.LARGEST_RICCATI: the most states, and the most inputs. */
enum { LARGEST = 10 };
enum { MOST_SWEEPS = 100, MOST_DOUBLINGS = 60, MOST_STEPS = 3 };

#define EACH(matrix) for (int i = 0; i < (matrix).rows; ++i) for (int j = 0; j < (matrix).columns; ++j)

/* Passed by value, so that the formulas below read as they do on paper. */
typedef struct {
    int rows, columns;
    double at[LARGEST][LARGEST];
} Matrix;

typedef struct {
    Matrix A, B, Q, R, N;
    int is_discrete;
} LinearProblem;

/* The same problem with R = I and no cross weight, in which the input enters as G = BBᵀ. */
typedef struct {
    Matrix A, G, Q;
} Normalised;

static Matrix identity(int n)
{
    Matrix out = {n, n, {{0}}};
    for (int i = 0; i < n; ++i) out.at[i][i] = 1;
    return out;
}

static Matrix transposed(Matrix a)
{
    Matrix out = {a.columns, a.rows, {{0}}};
    EACH(a) out.at[j][i] = a.at[i][j];
    return out;
}

/* a + factor·b */
static Matrix sum(Matrix a, double factor, Matrix b)
{
    EACH(a) a.at[i][j] += factor * b.at[i][j];
    return a;
}

static Matrix multiple(double factor, Matrix a)
{
    EACH(a) a.at[i][j] *= factor;
    return a;
}

static Matrix symmetrised(Matrix a) { return multiple(0.5, sum(a, 1, transposed(a))); }

static Matrix product(Matrix a, Matrix b)
{
    Matrix out = {a.rows, b.columns, {{0}}};
    EACH(a) add_multiple(out.at[i], b.at[j], a.at[i][j], b.columns);
    return out;
}

/* As fmax, but a NaN is kept, so that it fails every later test. */
static inline double larger(double a, double b) { return a > b || isnan(a) ? a : b; }

static double largest_entry(Matrix a)
{
    double largest = 0;
    EACH(a) largest = larger(largest, fabs(a.at[i][j]));
    return largest;
}

static double frobenius_norm(Matrix a)
{
    double squares = 0;
    EACH(a) squares += a.at[i][j] * a.at[i][j];
    return sqrt(squares);
}

static inline double power_of_two(double size) { return exp2(rint(log2(size))); }

static inline void swap_rows(double *a, double *b, int length)
{
    for (int j = 0; j < length; ++j) {
        const double kept = a[j];
        a[j] = b[j];
        b[j] = kept;
    }
}

/* Overwrite b with a⁻¹b, by Gaussian elimination with pivoting. A singular matrix leaves entries that are not finite. */
HOT static void eliminate(double *a, int n, int a_stride, double *b, int columns, int b_stride)
{
    for (int k = 0; k < n; ++k) {
        int pivot = k;
        for (int i = k + 1; i < n; ++i)
            if (fabs(a[i * a_stride + k]) > fabs(a[pivot * a_stride + k])) pivot = i;
        swap_rows(a + k * a_stride, a + pivot * a_stride, n);
        swap_rows(b + k * b_stride, b + pivot * b_stride, columns);
        for (int i = k + 1; i < n; ++i) {
            const double factor = -a[i * a_stride + k] / a[k * a_stride + k];
            add_multiple(a + i * a_stride + k, a + k * a_stride + k, factor, n - k);
            add_multiple(b + i * b_stride, b + k * b_stride, factor, columns);
        }
    }
    for (int k = n - 1; k >= 0; --k) {
        for (int i = k + 1; i < n; ++i) add_multiple(b + k * b_stride, b + i * b_stride, -a[k * a_stride + i], columns);
        for (int j = 0; j < columns; ++j) b[k * b_stride + j] /= a[k * a_stride + k];
    }
}

/* a⁻¹b */
static Matrix solved(Matrix a, Matrix b)
{
    eliminate((double *)a.at, a.rows, LARGEST, (double *)b.at, b.columns, LARGEST);
    return b;
}

/* The same problem in x / states, and in inputs that each cost about 1. Those inputs' scales go to `inputs`. */
static LinearProblem scaled_problem(LinearProblem p, const double *states, double *inputs)
{
    for (int j = 0; j < p.R.rows; ++j) inputs[j] = power_of_two(1 / sqrt(p.R.at[j][j]));
    EACH(p.A) p.A.at[i][j] *= states[j] / states[i];
    EACH(p.B) p.B.at[i][j] *= inputs[j] / states[i];
    EACH(p.Q) p.Q.at[i][j] *= states[j] * states[i];
    EACH(p.R) p.R.at[i][j] *= inputs[j] * inputs[i];
    EACH(p.N) p.N.at[i][j] *= inputs[j] * states[i];
    return p;
}

static Normalised normalised(const LinearProblem *p)
{
    const Matrix cross = solved(p->R, transposed(p->N)), G = product(p->B, solved(p->R, transposed(p->B)));
    return (Normalised){sum(p->A, -1, product(p->B, cross)), G, sum(p->Q, -1, product(p->N, cross))};
}

/* Whether Q is definite by a wide margin on this diagonal: Cholesky's pivots stay positive with the margin taken off. */
static int is_clearly_definite(Matrix Q, const Matrix *diagonal)
{
    for (int k = 0; k < Q.rows; ++k) Q.at[k][k] -= 1e-8 * diagonal->at[k][k];
    for (int k = 0; k < Q.rows; ++k) {
        if (!(Q.at[k][k] > 0)) return 0;
        for (int i = k + 1; i < Q.rows; ++i) add_multiple(Q.at[i], Q.at[k], -Q.at[i][k] / Q.at[k][k], Q.rows);
    }
    return 1;
}

/* State scales that balance the Hamiltonian matrix. False unless the cost clearly sees every direction. */
static int riccati_scales(const LinearProblem *problem, double *scale)
{
    const int n = problem->A.rows;
    double square[LARGEST], inputs[LARGEST], rate = 0;
    for (int i = 0; i < n; ++i) square[i] = 1;
    const LinearProblem p = scaled_problem(*problem, square, inputs);
    const Normalised plain = normalised(&p);
    if (!is_clearly_definite(plain.Q, &p.Q)) return 0;

    Matrix A = sum(plain.A, -p.is_discrete, identity(n)), G = plain.G, Q = p.Q;
    EACH(A) rate = larger(rate, fabs(A.at[i][j] * A.at[j][i]));
    for (int i = 0; i < n; ++i) scale[i] = sqrt((rate ? sqrt(rate) : 1) / Q.at[i][i]);
    /* From here on the matrices hold the squares of their scaled entries. */
    EACH(A) {
        A.at[i][j] = pow(A.at[i][j] * scale[j] / scale[i], 2);
        G.at[i][j] = pow(G.at[i][j] / scale[j] / scale[i], 2);
        Q.at[i][j] = pow(Q.at[i][j] * scale[j] * scale[i], 2);
    }
    for (int sweep = 0; sweep < MOST_SWEEPS; ++sweep) {
        double effect[LARGEST] = {0}, cause[LARGEST] = {0}, effects = 0, causes = 0, imbalance = 0;
        EACH(A) {
            effect[i] += square[i] * square[j] * Q.at[j][i];
            cause[i] += G.at[i][j] / square[j] / square[i];
        }
        for (int i = 0; i < n; ++i) effects += effect[i], causes += cause[i];
        const double uniform = effects && causes ? sqrt(sqrt(causes / effects)) : 1;
        for (int i = 0; i < n; ++i) effect[i] *= uniform * uniform, cause[i] /= uniform * uniform;
        EACH(A) {
            effect[i] += A.at[j][i] * square[i] / square[j];
            cause[i] += A.at[i][j] * square[j] / square[i];
        }
        for (int i = 0; i < n; ++i) {
            const double ratio = cause[i] > 0 && effect[i] > 0 ? cause[i] / effect[i] : 1;
            square[i] *= uniform * pow(ratio, 0.2);
            imbalance = larger(imbalance, fabs(log(ratio)));
        }
        if (imbalance < 0.5) break;
    }
    for (int i = 0; i < n; ++i) {
        scale[i] = power_of_two(scale[i] * sqrt(square[i]));
        if (!isnormal(scale[i])) return 0;
    }
    return 1;
}

/* A discrete problem with the same S. A shift beyond every eigenvalue of A may take more doublings, but is safe. */
static Normalised cayley_transform(Normalised p)
{
    const Matrix unit = identity(p.A.rows);
    const double shift = 2 * frobenius_norm(p.A) + sqrt(frobenius_norm(p.G) * frobenius_norm(p.Q));
    const Matrix shifted = sum(p.A, -shift, unit), inverse = solved(shifted, unit), weighted = product(p.Q, inverse);
    const Matrix W = multiple(2 * shift, solved(sum(transposed(shifted), 1, product(weighted, p.G)), unit));
    return (Normalised){sum(unit, 1, transposed(W)), product(inverse, product(p.G, W)), product(W, weighted)};
}

/* False unless the loop has died away by the end of some horizon. */
static int solve_by_doubling(Normalised p, Matrix *S)
{
    for (int k = 0; k < MOST_DOUBLINGS; ++k) {
        const Matrix coupling = sum(identity(p.A.rows), 1, product(p.G, p.Q)), closed = solved(coupling, p.A);
        p.G = symmetrised(sum(p.G, 1, product(product(p.A, solved(coupling, p.G)), transposed(p.A))));
        p.Q = symmetrised(sum(p.Q, 1, product(transposed(p.A), product(p.Q, closed))));
        p.A = product(p.A, closed);
        if (largest_entry(p.A) < 1e-9) {
            *S = p.Q;
            return 1;
        }
    }
    return 0;
}

/* The matrix high + low, which has twice the digits of a double. */
typedef struct {
    Matrix high, low;
} Precise;

static Precise precise(Matrix a) { return (Precise){a, {a.rows, a.columns, {{0}}}}; }
static Matrix rounded(const Precise *a) { return sum(a->high, 1, a->low); }

/* out += left·right. A fused multiply-add gives the rounding error of each product, and Knuth's two-sum that of each sum. */
HOT static void add_precise_product(Precise *out, Matrix left, const Precise *right)
{
    EACH(out->high)
        for (int k = 0; k < left.columns; ++k) {
            /* It is volatile, or the compiler might fuse it into the sum. */
            const volatile double term = left.at[i][k] * right->high.at[k][j];
            const double before = out->high.at[i][j], total = before + term, added = total - before;
            out->high.at[i][j] = total;
            out->low.at[i][j] += (before - (total - added)) + (term - added) + fma(left.at[i][k], right->high.at[k][j], -term)
                                 + left.at[i][k] * right->low.at[k][j];
        }
}

/* The residual of the Bellman equation under u = −Kx, and half its gradient in u. Both vanish at the solution. */
static void residuals(const LinearProblem *p, Matrix K, Matrix S, Matrix *residual, Matrix *gradient)
{
    const Precise law = precise(multiple(-1, K)), value = precise(S);
    Precise closed = precise(p->A), moved = precise(multiple(0, S)), in_x = precise(p->Q), in_u = precise(transposed(p->N));
    add_precise_product(&closed, p->B, &law);
    add_precise_product(&moved, S, &closed);
    const Precise *costate = p->is_discrete ? &moved : &value;
    add_precise_product(&in_u, p->R, &law);
    add_precise_product(&in_u, transposed(p->B), costate);
    add_precise_product(&in_x, p->N, &law);
    add_precise_product(&in_x, transposed(p->A), costate);
    add_precise_product(&in_x, transposed(law.high), &in_u);
    if (p->is_discrete) add_precise_product(&in_x, multiple(-1, identity(S.rows)), &value);
    else add_precise_product(&in_x, S, &closed);
    *residual = symmetrised(rounded(&in_x));
    *gradient = rounded(&in_u);
}

static inline int pair_place(int i, int j) { return i < j ? j * (j + 1) / 2 + i : i * (i + 1) / 2 + j; }

/* The symmetric X with TᵀX + XT + C = 0, or TᵀXT − X + C = 0, from one equation for each entry of a triangle. */
static Matrix solve_lyapunov(Matrix T, Matrix C, int is_discrete)
{
    enum { MOST_PAIRS = LARGEST * (LARGEST + 1) / 2 };
    const int n = T.rows, pairs = n * (n + 1) / 2;
    double equations[MOST_PAIRS * MOST_PAIRS], X[MOST_PAIRS];
    memset(equations, 0, pairs * pairs * sizeof *equations);
    EACH(C) {
        if (i > j) continue;
        double *equation = equations + pair_place(i, j) * pairs;
        X[pair_place(i, j)] = -C.at[i][j];
        equation[pair_place(i, j)] = -is_discrete;
        for (int k = 0; k < n; ++k) {
            if (is_discrete) {
                for (int l = 0; l < n; ++l) equation[pair_place(k, l)] += T.at[k][i] * T.at[l][j];
            } else {
                equation[pair_place(k, j)] += T.at[k][i];
                equation[pair_place(i, k)] += T.at[k][j];
            }
        }
    }
    eliminate(equations, pairs, pairs, X, 1, 1);
    EACH(C) C.at[i][j] = X[pair_place(i, j)];
    return C;
}

static Matrix input_hessian(const LinearProblem *p, Matrix S)
{
    return p->is_discrete ? sum(p->R, 1, product(transposed(p->B), product(S, p->B))) : p->R;
}

/* The size of a step, in units in which each state costs the same. */
static double relative_size(const LinearProblem *p, Matrix K, Matrix S, Matrix K_step, Matrix S_step, double negligible)
{
    const double Q = frobenius_norm(p->Q);
    double costliest = Q ? Q / (frobenius_norm(p->A) + frobenius_norm(p->B) * sqrt(Q) + p->is_discrete) : 0;
    double size[LARGEST], error = 0;
    for (int i = 0; i < S.rows; ++i) costliest = larger(costliest, fabs(S.at[i][i]));
    for (int i = 0; i < S.rows; ++i) size[i] = sqrt(fabs(S.at[i][i]) + negligible * costliest);
    EACH(S) error = larger(error, fabs(S_step.at[i][j]) / size[i] / size[j]);

    const Matrix hessian = input_hessian(p, S);
    for (int i = 0; i < K.rows; ++i) {
        double gain = 0, step = 0, uncancelled = 0;
        for (int j = 0; j < K.columns; ++j) {
            gain = larger(gain, fabs(K.at[i][j]) / size[j]);
            step = larger(step, fabs(K_step.at[i][j]) / size[j]);
            uncancelled += fabs(p->B.at[j][i]) * size[j] / fabs(hessian.at[i][i]);
        }
        gain += negligible * uncancelled;
        error = larger(error, step / (gain > 0 ? gain : 1));
    }
    return error;
}

/* newton.CONVERGED, newton.NEGLIGIBLE and alignment.DOMINANT. */
typedef struct {
    double converged, negligible, dominant;
} Thresholds;

/* K and S, with the closed loop T in the states x / `states`. Returns their relative error, or infinity if it gave up. */
static double solve_riccati(const LinearProblem *problem, const double *states, Thresholds limits, Matrix *K, Matrix *S, Matrix *T)
{
    double inputs[LARGEST], previous = INFINITY;
    const LinearProblem p = scaled_problem(*problem, states, inputs);
    if (!solve_by_doubling(p.is_discrete ? normalised(&p) : cayley_transform(normalised(&p)), S)) return INFINITY;
    const Matrix costate = p.is_discrete ? product(*S, p.A) : *S;
    *K = solved(input_hessian(&p, *S), sum(product(transposed(p.B), costate), 1, transposed(p.N)));

    for (int step = 0; step < MOST_STEPS; ++step) {
        const Matrix feedback = product(p.B, *K), closed = sum(p.A, -1, feedback);
        if (largest_entry(feedback) > limits.dominant * largest_entry(p.A)) return INFINITY;
        Matrix residual, gradient;
        residuals(&p, *K, *S, &residual, &gradient);
        const Matrix S_step = solve_lyapunov(closed, residual, p.is_discrete), change = product(transposed(p.B), S_step);
        *S = sum(*S, 1, S_step);
        const Matrix K_step = solved(input_hessian(&p, *S), sum(gradient, 1, p.is_discrete ? product(change, closed) : change));
        *K = sum(*K, 1, K_step);

        const double error = relative_size(&p, *K, *S, K_step, S_step, limits.negligible);
        if (error < limits.converged) {
            *T = sum(p.A, -1, product(p.B, *K));
            EACH(*K) K->at[i][j] *= inputs[i] / states[j];
            EACH(*S) S->at[i][j] = S->at[i][j] / states[i] / states[j];
            return error * larger(error / previous, 1e-3);
        }
        previous = error;
    }
    return INFINITY;
}
