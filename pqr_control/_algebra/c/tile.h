/* The innermost loop of a product of forms: a small matrix product whose sums stay in vector registers.
 *
 * products.h includes this once for each width of vector, having defined
 *
 *     NAMED(name)  the name for that width,
 *     TARGET       the instructions that the compiler may use,
 *     WIDTH        the numbers in a vector, and
 *     HEIGHT       the rows of the tile that fit in the registers, at three vectors to a row.
 */

#if WIDTH > 1
typedef double NAMED(Vector) __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
#else
typedef double NAMED(Vector);
#endif

/* HEIGHT rows of the tile, by up to three vectors. With `vectors` a constant, only the loop over k is left. */
TARGET static ALWAYS_INLINE void NAMED(multiply_part)(double *tile, const double *strip, const double *panel, Index depth, int vectors)
{
    NAMED(Vector) sums[HEIGHT][3];
    for (int row = 0; row < HEIGHT; ++row)
        for (int v = 0; v < vectors; ++v) sums[row][v] = (NAMED(Vector)){0};
    for (Index k = 0; k < depth; ++k, strip += STRIP, panel += PANEL)
        for (int row = 0; row < HEIGHT; ++row)
            for (int v = 0; v < vectors; ++v) sums[row][v] += strip[row] * ((const NAMED(Vector) *)panel)[v];
    for (int row = 0; row < HEIGHT; ++row)
        for (int v = 0; v < vectors; ++v) ((NAMED(Vector) *)(tile + row * PANEL))[v] = sums[row][v];
}

/* tile[row, lane] = Σ_k strip[k, row]·panel[k, lane], for at least the first `lanes`. */
TARGET static void NAMED(multiply)(double *tile, const double *strip, const double *panel, Index depth, Index lanes)
{
    for (Index lane = 0; lane < lanes; lane += 3 * WIDTH)
        for (int row = 0; row < STRIP; row += HEIGHT) {
            double *part = tile + row * PANEL + lane;
            if (lanes - lane > 2 * WIDTH) NAMED(multiply_part)(part, strip + row, panel + lane, depth, 3);
            else if (lanes - lane > WIDTH) NAMED(multiply_part)(part, strip + row, panel + lane, depth, 2);
            else NAMED(multiply_part)(part, strip + row, panel + lane, depth, 1);
        }
}

#undef NAMED
#undef TARGET
#undef WIDTH
#undef HEIGHT
