"""Control the Lorenz equations: the first table of Borggaard and Zietsman's paper, and the basins."""

import matplotlib.pyplot as plt

from pqr_control import basin, compare_degrees, guard, models, pqr

problem = models.lorenz()
ctrl = pqr(problem.system, problem.Q, problem.R, degree=7)
print(ctrl.truncate(2), end="\n\n")
print(compare_degrees(ctrl, problem.horizon, problem.x0), end="\n\n")
compare_degrees(ctrl, 3, problem.x0, degrees=[1, 2, 7]).plot().figure.savefig("lorenz.png")

# Far from the origin, the series loses starts that LQR keeps. The guard wins them back.
figure, axes = plt.subplots(2, 1, figsize=(7, 8), layout="constrained")
for axis, law in zip(axes, (ctrl.truncate(5), guard(ctrl.truncate(5)))):
    starts = basin(law, 4, radius=100, grid=24, states=[0, 2])
    print(starts, end="\n\n")
    starts.plot(ax=axis)
figure.savefig("lorenz_basins.png")
print("Wrote lorenz.png and lorenz_basins.png")
