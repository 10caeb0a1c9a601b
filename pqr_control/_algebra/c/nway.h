/* N-way Lyapunov and Stein equations with a matrix T in real Schur form, by recursion on the last variable.
 *
 * Let D_j be the derivative along column j of T above its diagonal block. Segment k of the Lyapunov equation is then
 * the same kind of equation in the earlier variables, with k·T[j, j] added to its *shift*, and with D_j of segment
 * k − 1 added to its right-hand side.
 *
 * A 2 × 2 block of T has segments for z_j^a·z_(j+1)^b. Those with a + b = k form *group* k, which a rotation makes
 * triangular. So the numbers are complex, but T stays real, which halves the arithmetic.
 *
 * In discrete time the equation is (shift·v + y)(Tz) − v + r = 0, where the *offset* y is known. By Taylor's formula
 * each solved segment adds its derivatives of every order to the offsets of the later ones.
 */

/* For each pair of variables and each k, these matrices on a group. */
enum { ROTATION, ROTATION_BACK, TRIANGLE, ACTION, FROM_FIRST, MATRICES };

typedef struct {
    const double *columns;      /* of T, one after another */
    const Complex *doubled;     /* the same, with each entry twice */
    const Index *widths;        /* of the block that starts at each variable */
    const Complex *matrices;
    const Index *pair_numbers;
    Counts counts;
    Index n, degree;
    int is_discrete;
    int is_coupled;             /* or else T is block diagonal, and each block is normal */
} Loop;

/* The segments of a form of degree d that hold variable j, or the pair that starts there. */
typedef struct {
    const Loop *loop;
    Index j, d;
    int is_pair;
} Block;

static inline Block block_at(const Loop *loop, Index j, Index d) { return (Block){loop, j, d, loop->widths[j] == 2}; }
static inline Index members(Block block, Index k) { return block.is_pair ? k + 1 : 1; }
static inline Index segment_length(Block block, Index k) { return count(block.loop->counts, block.j, block.d - k); }
static inline int has_offsets(const Loop *loop) { return loop->is_discrete && loop->is_coupled; }

static inline Index block_length(Block block)
{
    return count(block.loop->counts, block.j + 1 + block.is_pair, block.d) - segment_length(block, 0);
}

/* Where member b of group k is in the block. */
static inline Index place(Block block, Index k, Index b)
{
    const Counts counts = block.loop->counts;
    const Index j = block.j, d = block.d;
    const Index by_second = b ? count(counts, j + 2, d) - count(counts, j + 2, d - b) : 0;
    return by_second + count(counts, j + 1, d - b) - count(counts, j + 1, d - k) - count(counts, j, d);
}

static inline const Complex *matrix(Block block, Index k, int which)
{
    const Index side = block.loop->degree + 1;
    return block.loop->matrices + ((block.loop->pair_numbers[block.j] * side + k) * MATRICES + which) * side * side;
}

/* What T's own block does to group k: entry [row, column] of ACTION, or once it is rotated, of TRIANGLE. */
static ALWAYS_INLINE Complex entry(Block block, Index k, int which, Index row, Index column)
{
    if (block.is_pair) return matrix(block, k, which)[row * (block.loop->degree + 1) + column];
    const double pole = block.loop->columns[block.j * block.loop->n + block.j];
    double power = 1;
    for (Index i = 0; block.loop->is_discrete && i < k; ++i) power *= pole;
    return (Complex){block.loop->is_discrete ? power : k * pole, 0};
}

static inline void add_complex_multiple(Complex *__restrict out, const Complex *__restrict v, Complex factor, Index length)
{
    for (Index i = 0; i < length; ++i) out[i] = plus(out[i], times(factor, v[i]));
}

/* `mix`, for a group of this many members. */
static ALWAYS_INLINE void mix_members(Block block, Complex *v, Index size, const Complex *__restrict m)
{
    const Index side = block.loop->degree + 1, length = segment_length(block, size - 1);
    Complex *segments[HIGHEST_DEGREE + 1], old[HIGHEST_DEGREE + 1];
    for (Index b = 0; b < size; ++b) segments[b] = v + place(block, size - 1, b);
    for (Index i = 0; i < length; ++i) {
        for (Index b = 0; b < size; ++b) old[b] = segments[b][i];
        for (Index row = 0; row < size; ++row) {
            /* The real and the imaginary part of the matrix act apart, so that only the last step crosses halves. */
            Complex by_real = {0, 0}, by_imaginary = {0, 0};
            for (Index b = 0; b < size; ++b) {
                by_real = plus(by_real, scaled(m[row * side + b].re, old[b]));
                by_imaginary = plus(by_imaginary, scaled(m[row * side + b].im, old[b]));
            }
            segments[row][i] = (Complex){by_real.re - by_imaginary.im, by_real.im + by_imaginary.re};
        }
    }
}

/* Multiply the members of a group by a matrix, in place. Most groups are small, and a constant size is unrolled. */
static ALWAYS_INLINE void mix(Block block, Complex *v, Index k, int which)
{
    const Complex *m = matrix(block, k, which);
    if (k == 1) {
        Complex *__restrict first = v + place(block, 1, 0), *__restrict second = v + place(block, 1, 1);
        const Index side = block.loop->degree + 1, length = segment_length(block, 1);
        const Complex m00 = m[0], m01 = m[1], m10 = m[side], m11 = m[side + 1];
        for (Index i = 0; i < length; ++i) {
            const Complex a = first[i], b = second[i];
            first[i] = plus(times(m00, a), times(m01, b));
            second[i] = plus(times(m10, a), times(m11, b));
        }
    } else if (k == 2) {
        mix_members(block, v, 3, m);
    } else if (k == 3) {
        mix_members(block, v, 4, m);
    } else {
        mix_members(block, v, k + 1, m);
    }
}

/* Group k of `out` += ACTION times that of v. */
static ALWAYS_INLINE void add_action(Block block, Complex *out, const Complex *v, Index k)
{
    for (Index row = 0; row < members(block, k); ++row)
        for (Index b = 0; b < members(block, k); ++b) {
            const double factor = entry(block, k, ACTION, row, b).re;
            add_multiple(&out[place(block, k, row)].re, &v[place(block, k, b)].re, factor, 2 * segment_length(block, k));
        }
}

/* Group k + 1 of `out` += the derivatives D of a segment, which is member b of group k. */
static inline void push_segment(Block block, Complex *out, const Complex *segment, Index k, Index b)
{
    const Loop *loop = block.loop;
    for (Index second = 0; second <= block.is_pair; ++second) {
        const Complex *column = loop->doubled + (block.j + second) * loop->n;
        add_complex_derivative(out + place(block, k + 1, b + second), segment, column, block.j, block.d - k, loop->counts);
    }
}

static inline void clear_group(Block block, Complex *v, Index k)
{
    for (Index b = 0; b < members(block, k); ++b) memset(v + place(block, k, b), 0, segment_length(block, k) * sizeof *v);
}

/* Group k of `terms` is a derivative of this order. Add it, and those of each higher order, to the offsets. */
static void add_taylor_terms(Block block, Complex *offsets, Complex *terms, Index k, Index order)
{
    for (double share = 1; k <= block.d; ++k, share /= ++order) {
        if (k < block.d) clear_group(block, terms, k + 1);
        for (Index b = 0; b < members(block, k); ++b) {
            const Index at = place(block, k, b);
            if (order) add_multiple(&offsets[at].re, &terms[at].re, share, 2 * segment_length(block, k));
            if (k < block.d) push_segment(block, terms, terms + at, k, b);
        }
    }
}

static void solve(const Loop *loop, Complex *v, const Complex *y, Index n, Index d, Complex shift, Complex *spare);

/* Solve group k, whose right-hand sides are complete. If its solution `is_real`, one member may give both. */
static ALWAYS_INLINE void solve_group(Block block, Complex *v, Complex *offsets, Index k, Complex shift, int is_real, Complex *spare)
{
    const Loop *loop = block.loop;
    const Index length = segment_length(block, k);
    const Complex *from_first = block.is_pair && is_real && k == 1 ? matrix(block, 1, FROM_FIRST) : NULL;
    const int first_will_do = from_first && (from_first[0].re != 0 || from_first[0].im != 0);
    if (block.is_pair) mix(block, v, k, ROTATION);
    if (block.is_pair && offsets) mix(block, offsets, k, ROTATION);

    for (Index b = 0; b < (first_will_do ? 1 : members(block, k)); ++b) {
        const Index at = place(block, k, b);
        const Complex pole = entry(block, k, TRIANGLE, b, b);
        if (offsets) {
            for (Index earlier = 0; earlier < b; ++earlier) {
                const Complex factor = times(shift, entry(block, k, TRIANGLE, b, earlier));
                add_complex_multiple(offsets + at, v + place(block, k, earlier), factor, length);
            }
        } else if (b && loop->is_coupled) {
            add_complex_multiple(v + at, v + place(block, k, b - 1), entry(block, k, TRIANGLE, b, b - 1), length);
        }
        const Complex inner = loop->is_discrete ? times(shift, pole) : plus(shift, pole);
        solve(loop, v + at, offsets ? offsets + at : NULL, block.j, block.d - k, inner, spare);
    }
    if (block.is_pair) mix(block, v, k, first_will_do ? FROM_FIRST : ROTATION_BACK);
    for (Index b = 0; first_will_do && b < 2; ++b)
        for (Complex *at = v + place(block, 1, b), *end = at + length; at < end; ++at) at->im = 0;
}

/* Solve a block, to which the earlier ones have added their share. `sums`, if any, gets shift·v + y. */
HOT static void solve_block(
    Block block, Complex *v, const Complex *y, Complex *offsets, Complex *sums, Complex shift, int is_real, Complex *spare)
{
    for (Index k = block.j ? 1 : block.d; k <= block.d; ++k) {
        if (y) add_action(block, offsets, y, k);
        solve_group(block, v, offsets, k, shift, is_real, spare);
        if (!block.loop->is_coupled) continue;
        for (Index b = 0; b < members(block, k); ++b) {
            const Index at = place(block, k, b);
            if (!offsets && k < block.d) push_segment(block, v, v + at, k, b);
            for (Index i = at; offsets && i < at + segment_length(block, k); ++i)
                sums[i] = y ? plus(times(shift, v[i]), y[i]) : times(shift, v[i]);
        }
        if (offsets && k < block.d) {
            clear_group(block, spare, k);
            add_action(block, spare, sums, k);
            add_taylor_terms(block, offsets, spare, k, 0);
        }
    }
}

static inline Complex dot(const Complex *column, const Complex *v, Index length)
{
    Complex sum = {0, 0};
    for (Index i = 0; i < length; ++i) sum = plus(sum, (Complex){column[i].re * v[i].re, column[i].im * v[i].im});
    return sum;
}

/* Degree 1 is a substitution in a quasi-triangular matrix. Most calls end here, so it is written out. */
static ALWAYS_INLINE void solve_linear(const Loop *loop, Complex *v, const Complex *y, Index n, Complex shift, Complex *sums)
{
    /* Either equation is gain·Tᵀv + diagonal·v + what is known = 0. */
    const Complex one = {1, 0}, gain = loop->is_discrete ? shift : one, diagonal = loop->is_discrete ? scaled(-1, one) : shift;
    const Complex *earlier = y ? sums : v;
    for (Index j = 0; j < n; j += loop->widths[j]) {
        const Index width = loop->widths[j];
        const double *first = loop->columns + j * loop->n + j, *second = first + loop->n;
        Complex known[2];
        for (Index i = 0; i < width; ++i) {
            const Complex *column = loop->doubled + (j + i) * loop->n;
            known[i] = loop->is_coupled ? plus(v[j + i], dot(column, earlier, j)) : v[j + i];
            if (y) known[i] = plus(known[i], dot(column + j, y + j, width));
        }
        const Complex a = plus(scaled(first[0], gain), diagonal);
        if (width == 1) {
            v[j] = over(scaled(-1, known[0]), a);
        } else {
            const Complex b = scaled(first[1], gain), c = scaled(second[0], gain), e = plus(scaled(second[1], gain), diagonal);
            const Complex reciprocal = over(one, minus(times(a, e), times(b, c)));
            v[j] = times(minus(times(b, known[1]), times(e, known[0])), reciprocal);
            v[j + 1] = times(minus(times(c, known[0]), times(a, known[1])), reciprocal);
        }
        for (Index i = j; y && i < j + width; ++i) sums[i] = plus(times(shift, v[i]), y[i]);
    }
}

/* v holds r, and gets the solution. `spare` is room for this call and those within it. */
HOT static void solve(const Loop *loop, Complex *v, const Complex *y, Index n, Index d, Complex shift, Complex *spare)
{
    if (d == 0) {
        const Complex known = y ? plus(v[0], y[0]) : v[0];
        v[0] = over(known, minus((Complex){loop->is_discrete, 0}, shift));
        return;
    }
    if (d == 1) {
        solve_linear(loop, v, y, n, shift, spare);
        return;
    }
    const Index total = y ? count(loop->counts, n, d) : 0;
    Complex *sums = spare, *offsets = y ? spare + total : NULL, *beyond = spare + 2 * total;
    for (Index j = 0; j < n; j += loop->widths[j]) {
        const Block block = block_at(loop, j, d);
        const Index start = segment_length(block, 0);
        if (y) memset(offsets, 0, block_length(block) * sizeof *v);
        if (y && j) {
            clear_group(block, beyond, 1);
            push_segment(block, beyond, sums, 0, 0);
            add_taylor_terms(block, offsets, beyond, 1, 1);
        } else if (j && loop->is_coupled) {
            push_segment(block, v + start, v, 0, 0);
        }
        solve_block(block, v + start, y ? y + start : NULL, offsets, y ? sums + start : NULL, shift, 0, beyond);
    }
}

/* One block of the whole, real equation. If the loop is coupled, the earlier blocks must be solved. False if memory is short. */
static int solve_real_block(const Loop *loop, double *form, Index j)
{
    const Block block = block_at(loop, j, loop->degree);
    const Index length = block_length(block), first_length = segment_length(block, 1);
    Index room = length;
    for (Index d = 0; has_offsets(loop) && d < loop->degree; ++d) room += 3 * count(loop->counts, j, d) + (d ? 0 : 3 * length);
    Complex *v = malloc(room * sizeof *v);
    if (!v) return 0;
    Complex *offsets = has_offsets(loop) ? v + length : NULL, *sums = offsets ? v + 2 * length : NULL;
    Complex *spare = offsets ? v + 3 * length : v;
    double *real = form + segment_length(block, 0);

    /* The earlier blocks are real, and so are their derivatives. In continuous time those join r itself. */
    for (Index second = 0; j && loop->is_coupled && second <= block.is_pair; ++second) {
        const Index at = place(block, 1, second);
        double *slopes = offsets ? memset(v, 0, first_length * sizeof *slopes) : real + at;
        add_real_derivative(slopes, form, loop->columns + (j + second) * loop->n, j, loop->degree, loop->counts);
        for (Index i = 0; offsets && i < first_length; ++i) spare[at + i] = (Complex){slopes[i], 0};
    }
    if (offsets) memset(offsets, 0, length * sizeof *v);
    if (offsets && j) add_taylor_terms(block, offsets, spare, 1, 1);

    for (Index i = 0; i < length; ++i) v[i] = (Complex){real[i], 0};
    solve_block(block, v, NULL, offsets, sums, (Complex){loop->is_discrete, 0}, 1, spare);
    for (Index i = 0; i < length; ++i) real[i] = v[i].re;
    free(v);
    return 1;
}
