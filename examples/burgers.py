"""Burgers' equation: the paper's last table, and the same problem with the input operator integrated."""

from pqr_control import compare_degrees, models, pqr

for n, published in (16, True), (20, True), (16, False):
    problem = models.burgers(n, published=published)
    ctrl = pqr(problem.system, problem.Q, problem.R, degree=5)
    print(f"n = {n}, with the {'published' if published else 'integrated'} B")
    print(compare_degrees(ctrl, problem.horizon, problem.x0), end="\n\n")
    if n == 20:
        compare_degrees(ctrl, 10, problem.x0).plot(states=[5, 10]).figure.savefig("burgers.png")
print("With the integrated B the values do not settle as the degree rises: the start is beyond the series' reach.")
print("Wrote burgers.png")
