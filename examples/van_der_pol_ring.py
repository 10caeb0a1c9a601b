"""Rings of van der Pol oscillators: the paper's three tables. Its nodes count from 1, and ours from 0."""

from pqr_control import compare_degrees, guard, models, pqr


def compare(g, nodes, degree=5, y0=0.3, guarded=False):
    problem = models.van_der_pol_ring(g, [node - 1 for node in nodes], y0=y0)
    ctrl = pqr(problem.system, problem.Q, problem.R, degree=degree)
    # The plant is odd, so even degrees add nothing.
    table = compare_degrees(
        guard(ctrl) if guarded else ctrl, problem.horizon, problem.x0, degrees=range(1, degree + 1, 2)
    )
    print(f"{g} oscillators from {y0}, forced at {nodes}{', guarded' * guarded}\n{table}\n")
    return table


compare(4, (1, 2), degree=7)
compare(8, (1, 2), y0=0.03)
compare(8, (1, 2))
compare(8, (1, 2, 3, 4)).plot(states=["y[0]", "y[5]"]).figure.savefig("van_der_pol_ring.png")
compare(8, (1, 2, 3, 4), guarded=True)
for nodes in (1, 2, 3, 5), (1, 2, 3, 6), (1, 2, 4, 5), (1, 2, 4, 6), (1, 2, 4, 7), (1, 2, 5, 6):
    compare(8, nodes)
try:
    compare(8, (1, 3, 5, 7))
except ValueError as error:
    print(f"Forced at (1, 3, 5, 7): {error}")
print("Wrote van_der_pol_ring.png")
