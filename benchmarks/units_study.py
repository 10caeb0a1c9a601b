"""Does the law depend on the units? Design random problems twice: as drawn, and in units from 1e-8 to 1e8.

Run `python benchmarks/units_study.py --help` for the options. It fails if any design is silently wrong.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_units import draw, exact_law_parts, largest_error, law_parts

TOLERANCE = 1e-6


def error_of(seed: int, options: argparse.Namespace) -> float | None:
    """The relative error of the worst part of the law, or None if pqr warned or refused."""
    problem, units = draw(seed, options.states, options.degrees, options.tiny_weights)
    x = np.random.default_rng(seed).standard_normal((problem.n, 8))
    designs = [law_parts(problem, scale, x, reduce=options.reduce) for scale in (np.ones_like(units), units)]
    if any(parts is None for parts in designs):
        return None
    expected = exact_law_parts(problem, x) if options.exact else designs[0]
    return max(largest_error(parts, expected) for parts in designs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--states", type=int, nargs=2, default=(2, 8), metavar=("FEWEST", "MOST"))
    parser.add_argument("--degrees", type=int, nargs=2, default=(2, 5), metavar=("LOWEST", "HIGHEST"))
    parser.add_argument("--tiny-weights", action="store_true", help="make some weights 1e-16 to 1e-4")
    parser.add_argument("--reduce", type=int, help="the number of coordinates for the higher terms")
    parser.add_argument("--exact", action="store_true", help="compare with 80 digits; slow above 4 states")
    options = parser.parse_args()

    seeds = range(options.first_seed, options.first_seed + options.problems)
    errors = {seed: error_of(seed, options) for seed in seeds}
    told = [seed for seed, error in errors.items() if error is None]
    silent = {seed: error for seed, error in errors.items() if error is not None}
    wrong = {seed: f"{error:.0e}" for seed, error in silent.items() if not error <= TOLERANCE}
    print(f"warned or refused: {len(told)} of {len(errors)} {told}")
    print(f"silently wrong: {len(wrong)} {wrong}")
    print(f"worst silent error: {max(silent.values(), default=0):.0e}")
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
