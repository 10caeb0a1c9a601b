/* Sums of products of packed forms: out[αβ] += Σ_k left[k, α]·right[k, β].
 *
 * The sum over k is a matrix product. It is taken a *tile* at a time, and each tile is added at its places in `out` while
 * it is still in the cache. A tile is a *panel* of monomials α of one factor, which lie along the lanes of the vectors,
 * times a *strip* of monomials β of the other.
 *
 * The places need no large table. A monomial whose p-th smallest variable is i_p has the place Σ_p count(i_p, p). In αβ,
 * the q-th variable of β moves up one position for each variable of α that is no larger, and moves each of the others up
 * from position p + q − 1 to p + q. Neither depends on the rest of β. So for a given α,
 *
 *     place(αβ) = Σ_q share[q, β_q].
 */

enum { STRIP = 8, PANEL = 24 };
/* This many panels meet each strip, unless their coefficients would then outgrow the second-level cache. */
enum { MOST_PANELS = 8, CACHED_ENTRIES = 1 << 15 };
enum { CACHE_LINE = 64 };

#ifdef __GNUC__
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#define WIDTH 2
#else
#define PREFETCH(address)
#define WIDTH 1
#endif
#define NAMED(name) name##_anywhere
#define TARGET
#define HEIGHT 4
#include "tile.h"

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
#define HAS_WIDE_VECTORS

#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define WIDTH 4
#define HEIGHT 4
#include "tile.h"

#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f")))
#define WIDTH 8
#define HEIGHT 8
#include "tile.h"
#endif

typedef void Multiply(double *tile, const double *strip, const double *panel, Index depth, Index lanes);

/* The tile's loop for the widest vectors that this processor has, up to `widest` numbers. */
static Multiply *choose_multiply(int widest)
{
#ifdef HAS_WIDE_VECTORS
    if (widest >= 8 && __builtin_cpu_supports("avx512f")) return multiply_avx512;
    if (widest >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return multiply_avx2;
#endif
    (void)widest;
    return multiply_anywhere;
}

/* Row k of a factor. That for the next form of `out` is `stride` further on, or the same if that is 0. */
typedef struct {
    const double *start;
    Index stride;
} Row;

/* The monomials of a factor from `first` up to `end`. */
typedef struct {
    const Row *rows;
    Index degree, first, end;
} Factor;

typedef struct {
    double *out;
    Index forms, length;        /* of `out` */
    Index depth;                /* the number of rows of each factor */
    Index n;                    /* no monomial of either factor holds a later variable */
    Counts counts;
    Multiply *multiply;
} Product;

/* Places are kept short, so that a vector holds more of them. kernels.py sees to it that they fit. */
typedef uint32_t Place;

static inline Index least(Index a, Index b) { return a < b ? a : b; }

/* The sorted variables of the monomial at a place. */
static void find_variables(Index *variables, Index place, Index d, Counts counts)
{
    for (Index p = d; p > 0; --p) {
        Index j = 0;
        while (count(counts, j + 1, p) <= place) ++j;
        variables[p - 1] = j;
        place -= count(counts, j, p);
    }
}

static inline void next_monomial(Index *variables, Index d)
{
    Index p = 0;
    while (p + 1 < d && variables[p] == variables[p + 1]) variables[p++] = 0;
    ++variables[p];
}

/* shares[panel, q, variable, lane], for the monomials of `along` times those of degree b. */
static void fill_shares(Place *shares, const Product *product, Factor along, Index b)
{
    const Counts counts = product->counts;
    const Index n = product->n, a = along.degree;
    Index alpha[HIGHEST_DEGREE];
    find_variables(alpha, along.first, a, counts);
    for (Index i = 0; i < along.end - along.first; ++i, next_monomial(alpha, a))
        for (Index q = 1; q <= b; ++q) {
            Place *share = shares + (i / PANEL * b + q - 1) * n * PANEL + i % PANEL;
            /* The first share carries α's own place. `p` counts the variables of α that are no larger than j. */
            Index moved = q == 1 ? along.first + i : 0, p = a;
            for (Index j = n - 1; j >= 0; --j) {
                for (; p > 0 && alpha[p - 1] > j; --p)
                    moved += count(counts, alpha[p - 1], p + q) - count(counts, alpha[p - 1], p + q - 1);
                share[j * PANEL] = (Place)(count(counts, j, p + q) + moved);
            }
        }
}

/* packed[k, i] = row k at monomial first + i, with zeros past the factor's end. */
static ALWAYS_INLINE void pack(double *packed, Factor factor, Index form, Index first, Index width, Index depth)
{
    const Index present = factor.end - first;
    for (Index k = 0; k < depth; ++k, packed += width) {
        const double *row = factor.rows[k].start + form * factor.rows[k].stride + first;
        /* There are more rows than the processor can follow by itself. */
        if (present > 3 * width) PREFETCH(row + 3 * width);
        if (present >= width) memcpy(packed, row, width * sizeof *row);
        else for (Index i = 0; i < width; ++i) packed[i] = i < present ? row[i] : 0;
    }
}

/* The places of one row of a tile. `beta` holds where its monomial's b shares are. */
static ALWAYS_INLINE void find_places(Place *__restrict places, const Place *shares, const Index *beta, Index b)
{
#ifdef __GNUC__
    /* Left to itself, the compiler keeps the sums in memory. */
    typedef Place Places __attribute__((vector_size(PANEL / 3 * sizeof(Place)), aligned(sizeof(Place)), may_alias));
    Places sums[3] = {{0}, {0}, {0}};
    for (Index q = 0; q < b; ++q)
        for (int v = 0; v < 3; ++v) sums[v] += ((const Places *)(shares + beta[q]))[v];
    for (int v = 0; v < 3; ++v) ((Places *)places)[v] = sums[v];
#else
    memset(places, 0, PANEL * sizeof *places);
    for (Index q = 0; q < b; ++q)
        for (int lane = 0; lane < PANEL; ++lane) places[lane] += shares[beta[q] + lane];
#endif
}

static ALWAYS_INLINE void add_tile(double *out, const double *tile, const Place *places, Index height, Index width)
{
    for (Index row = 0; row < height; ++row, tile += PANEL, places += PANEL)
        for (Index lane = 0; lane < width; ++lane) out[places[lane]] += tile[lane];
}

/* One form of the product of a few panels with every strip. `packed` is room for a strip and those panels. */
HOT static void add_panels(const Product *product, Index form, Factor along, Factor across, const Place *shares, double *packed)
{
    const Index depth = product->depth, n = product->n, b = across.degree, lanes = along.end - along.first;
    double *out = product->out + form * product->length, *tile = packed, *strip = tile + STRIP * PANEL;
    double *panels = strip + depth * STRIP;
    for (Index lane = 0; lane < lanes; lane += PANEL) pack(panels + lane * depth, along, form, along.first + lane, PANEL, depth);

    Index variables[HIGHEST_DEGREE], betas[STRIP][HIGHEST_DEGREE];
    find_variables(variables, across.first, b, product->counts);
    for (Index first = across.first; first < across.end; first += STRIP) {
        const Index height = least(STRIP, across.end - first);
        pack(strip, across, form, first, STRIP, depth);
        for (Index row = 0; row < height; ++row, next_monomial(variables, b))
            for (Index q = 0; q < b; ++q) betas[row][q] = (q * n + variables[q]) * PANEL;
        for (Index lane = 0; lane < lanes; lane += PANEL) {
            const Index width = least(PANEL, lanes - lane);
            Place places[STRIP * PANEL];
            for (Index row = 0; row < height; ++row) find_places(places + row * PANEL, shares + lane * b * n, betas[row], b);
            product->multiply(tile, strip, panels + lane * depth, depth, width);
            if (width == PANEL) add_tile(out, tile, places, height, PANEL); /* A constant width is unrolled. */
            else add_tile(out, tile, places, height, width);
        }
    }
}

/* Add the products of each monomial of `left` with each of `right`. False if memory is short. */
static int add_products(const Product *product, Factor left, Factor right)
{
    /* Shares are found for each monomial along the lanes, so the shorter factor goes there. */
    const int left_is_shorter = left.end - left.first <= right.end - right.first;
    const Factor along = left_is_shorter ? left : right, across = left_is_shorter ? right : left;
    if (along.first == along.end || !product->depth) return 1;
    const Index needed = (along.end - along.first + PANEL - 1) / PANEL;
    const Index lanes = PANEL * least(least(needed, MOST_PANELS), 1 + CACHED_ENTRIES / (PANEL * product->depth));

    const Index numbers = STRIP * PANEL + product->depth * (STRIP + lanes), places = lanes * across.degree * product->n;
    char *room = calloc(CACHE_LINE + numbers * sizeof(double) + places * sizeof(Place), 1);
    if (!room) return 0;
    double *packed = (double *)(room + CACHE_LINE - (uintptr_t)room % CACHE_LINE);
    Place *shares = (Place *)(packed + numbers);
    for (Index first = along.first; first < along.end; first += lanes) {
        const Factor some = {along.rows, along.degree, first, least(first + lanes, along.end)};
        fill_shares(shares, product, some, across.degree);
        for (Index form = 0; form < product->forms; ++form) add_panels(product, form, some, across, shares, packed);
    }
    free(room);
    return 1;
}
