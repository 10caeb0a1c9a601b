"""The F-8 near stall: the largest angle of attack from which each degree recovers."""

import numpy as np

from pqr_control import closed_loop_response, compare_degrees, level_set, models, pqr

problem = models.f8()
ctrl = pqr(problem.system, problem.Q, problem.R, degree=7)


def recovers(law, degrees):
    return closed_loop_response(law, problem.horizon, [np.radians(degrees), 0, 0]).outcome == "converged"


def largest_angle(law):
    """Step up to the first failure, then bisect."""
    high = next(angle for angle in range(20, 180, 2) if not recovers(law, angle))
    low = high - 2
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if recovers(law, middle) else (low, middle)
    return low


for degree in range(1, 8):
    print(f"degree {degree} recovers from up to {largest_angle(ctrl.truncate(degree)):.1f}°")

compare_degrees(ctrl, 15, [np.radians(30), 0, 0], degrees=[1, 3, 5, 7]).plot(states=["alpha"]).figure.savefig("f8.png")
region = level_set(ctrl, radius=[0.7, 0.7, 3])
print(region)
region.plot(states=["alpha", "q"]).figure.savefig("f8_level_set.png")
print("Wrote f8.png and f8_level_set.png")
