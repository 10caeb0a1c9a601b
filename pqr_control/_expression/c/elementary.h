/* Elementary functions with no branches, so that a compiler can run them in vector lanes. The C library's take one number
 * at a time, and would be most of a simulation. Each of these is within a few units in the last place.
 *
 * Each is right only for ordinary arguments, as its `…_is_ordinary` tells. The others are left to the C library.
 */

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif

/* Adding this rounds a number to a whole one, which is then in the lowest bits of the sum. */
#define ROUNDER 0x1.8p52

/* ln 2 in two parts, and π/2 in three. All but the last are so short that their whole multiples are exact. */
#define LN2_HIGH 0x1.62e42fefa2000p-1
#define LN2_LOW 0x1.9ef35793c7673p-41
#define HALF_PI_HIGH 0x1.921fb54400000p+0
#define HALF_PI_MIDDLE 0x1.0b4611a600000p-34
#define HALF_PI_LOW 0x1.3198a2e037073p-69

INLINE uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* sin(x + quarter_turns·π/2), from the Taylor series about the nearest multiple of π/2. */
INLINE double shifted_sine(double x, uint64_t quarter_turns)
{
    const double rounded = x * 0x1.45f306dc9c883p-1 + ROUNDER, k = rounded - ROUNDER;
    const double r = ((x - k * HALF_PI_HIGH) - k * HALF_PI_MIDDLE) - k * HALF_PI_LOW, z = r * r;
    const double odd = -1 / 6. + z * (1 / 120. + z * (-1 / 5040. + z * (1 / 362880. + z * (-1 / 39916800.
        + z * (1 / 6227020800. + z * (-1 / 1307674368000.))))));
    const double even = -1 / 2. + z * (1 / 24. + z * (-1 / 720. + z * (1 / 40320. + z * (-1 / 3628800.
        + z * (1 / 479001600. + z * (-1 / 87178291200. + z * (1 / 20922789888000.)))))));

    /* An odd quadrant takes the cosine, and the lower two change the sign. */
    const uint64_t quadrant = bits_of(rounded) + quarter_turns, takes_cosine = 0 - (quadrant & 1);
    const uint64_t chosen = (bits_of(1 + z * even) & takes_cosine) | (bits_of(r + r * z * odd) & ~takes_cosine);
    return from_bits(chosen ^ (quadrant & 2) << 62);
}

/* Zero is left out for the sake of its sign. */
INLINE int sin_is_ordinary(double x) { return (fabs(x) < 1e5) & (bits_of(x) != bits_of(-0.0)); }
INLINE double quick_sin(double x) { return shifted_sine(x, 0); }

INLINE int cos_is_ordinary(double x) { return fabs(x) < 1e5; }
INLINE double quick_cos(double x) { return shifted_sine(x, 1); }

/* exp(x) = scale·(1 + result), where the scale is a power of two. */
INLINE double reduced_exponential(double x, double *scale)
{
    const double rounded = x * 0x1.71547652b82fep+0 + ROUNDER, k = rounded - ROUNDER;
    const double r = (x - k * LN2_HIGH) - k * LN2_LOW;
    *scale = from_bits((bits_of(rounded) + 1023) << 52);
    return r + r * r * (1 / 2. + r * (1 / 6. + r * (1 / 24. + r * (1 / 120. + r * (1 / 720. + r * (1 / 5040. + r * (1 / 40320.
        + r * (1 / 362880. + r * (1 / 3628800. + r * (1 / 39916800. + r * (1 / 479001600. + r * (1 / 6227020800.))))))))))));
}

INLINE int exp_is_ordinary(double x) { return fabs(x) < 700; }

INLINE double quick_exp(double x)
{
    double scale;
    const double excess = reduced_exponential(x, &scale);
    return scale * (1 + excess);
}

INLINE int tanh_is_ordinary(double x) { return x == x; }

INLINE double quick_tanh(double x)
{
    /* Beyond 20 it is 1 to the last digit. Near zero, exp(2x) − 1 keeps its digits, since the scale is then 1. */
    double scale;
    const double excess = reduced_exponential(2 * (fabs(x) < 20 ? fabs(x) : 20), &scale);
    const double less_one = scale * excess + (scale - 1);
    return copysign(less_one / (less_one + 2), x);
}

INLINE int log_is_ordinary(double x) { return (x > 1e-300) & (x < 1e300); }

INLINE double quick_log(double x)
{
    /* x = 2^k·m with m between √½ and √2; and ln m = 2·artanh(s), for s = (m − 1)/(m + 1). */
    const uint64_t exponent = (bits_of(x) + (bits_of(1.0) - bits_of(0.7071067811865476))) >> 52;
    const double k = from_bits(bits_of(ROUNDER) + exponent) - (ROUNDER + 1023);
    const double m = from_bits(bits_of(x) - ((exponent - 1023) << 52)), s = (m - 1) / (m + 1), z = s * s;
    const double tail = z * (2 / 3. + z * (2 / 5. + z * (2 / 7. + z * (2 / 9. + z * (2 / 11. + z * (2 / 13. + z * (2 / 15.
        + z * (2 / 17. + z * (2 / 19. + z * (2 / 21.))))))))));
    return k * LN2_HIGH + (2 * s + (s * tail + k * LN2_LOW));
}
