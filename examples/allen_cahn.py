"""The Allen–Cahn equation: a quartic cost, and the higher terms in a few coordinates."""

from pqr_control import compare_degrees, models, power_cost, pqr


def compare(n, **options):
    problem = models.allen_cahn(n)
    ctrl = pqr(problem.system, problem.Q, problem.R, degree=3, **options)
    return compare_degrees(ctrl, problem.horizon, problem.x0, degrees=[1, 3])


print("64 cells. The saving over LQR, by the number of coordinates of the cubic terms:")
for r in 2, 4, 10, None:
    print(f"{r or 'all':>5}  {compare(64, reduce=r).savings[-1]:.4%}")

print("\n300 cells, reduced to 12, with twice the mean fourth power of the state added to the cost:")
table = compare(300, reduce=12, extra_cost=power_cost(4, states=[2 / 300] * 300))
print(table)
table.plot(states=[0, 299]).figure.savefig("allen_cahn.png")
print("Wrote allen_cahn.png")
