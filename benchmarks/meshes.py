"""Plants on a square mesh, as large as one likes, and how long the sparse solver takes on them."""

import json
import resource
import subprocess
import sys
from itertools import combinations_with_replacement, permutations
from time import perf_counter

import numpy as np
import scipy.sparse as sp

from pqr_control import PolynomialSystem, closed_loop_response, models, pqr
from pqr_control._solvers.factor import Factor

HEADER = "plant | states | terms | one LU, s | design, s | one run, s | GB | saving of degree 3"


def allen_cahn(cells):
    """w_t = Δw/4 + w − w³ on the insulated unit square, in bilinear elements, heated along one edge."""
    nodes, h = np.arange((cells + 1) ** 2).reshape(cells + 1, -1), 1 / cells
    corners = np.array([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]]).reshape(4, -1)
    ends = np.r_[1, np.full(cells - 1, 2), 1]
    line_mass = sp.diags_array([np.ones(cells), 2 * ends, np.ones(cells)], offsets=[-1, 0, 1]) * h / 6
    line_stiffness = sp.diags_array([-np.ones(cells), ends, -np.ones(cells)], offsets=[-1, 0, 1]) / h
    mass = sp.kron(line_mass, line_mass, "csr")
    stiffness = sp.kron(line_mass, line_stiffness) + sp.kron(line_stiffness, line_mass)

    def integral(four):
        """Of the product of four corners' functions over a cell: along each side, that of tᵃ(1 − t)⁴⁻ᵃ."""
        along = [1 / 5, 1 / 20, 1 / 30, 1 / 20, 1 / 5]
        return h**2 * along[sum(corner % 2 for corner in four)] * along[sum(corner // 2 for corner in four)]

    local = [(row, *three) for row in range(4) for three in combinations_with_replacement(range(4), 3)]
    weights = [-len(set(permutations(four[1:]))) * integral(four) for four in local]
    terms = np.hstack([corners[list(four)] for four in local])
    y, x = np.divmod(nodes.ravel(), cells + 1)
    heater = 5 / 3 * h * np.sin(np.pi * x * h) * (y == 0)
    plant = PolynomialSystem(
        mass - stiffness / 4, heater, {3: (terms[0], terms[1:].T, np.repeat(weights, cells**2))}, mass=mass
    )
    watched = np.linspace(0, nodes.size - 1, 10).round().astype(int)
    Q = sp.csr_array((np.ones(10), (watched, watched)), shape=mass.shape)
    return models.Problem(
        plant, Q, 0.1, 0.6 + 0.25 * np.cos(2 * np.pi * x * h) * np.cos(np.pi * y * h), 5
    ), mass + stiffness


def _timed(function, *args, **options):
    start = perf_counter()
    return function(*args, **options), perf_counter() - start


def _run(cells):
    problem, matrix = allen_cahn(cells)
    plant, lu_seconds = problem.system, _timed(Factor, matrix)[1]
    ctrl, design_seconds = _timed(pqr, plant, problem.Q, problem.R, degree=3, reduce=10)
    run, run_seconds = _timed(closed_loop_response, ctrl, problem.horizon, problem.x0)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    lqr = closed_loop_response(ctrl.truncate(1), problem.horizon, problem.x0)
    sizes = [f"{plant.nstates:,}", f"{plant._terms.of_degree(3, 3).nterms:,}"]
    return ["Allen–Cahn", *sizes, lu_seconds, design_seconds, run_seconds, gigabytes, f"{1 - run.cost / lqr.cost:.2%}"]


def measure_meshes():
    """Each in a fresh process, for the sake of its peak memory."""
    for cells in 100, 320:
        yield json.loads(subprocess.check_output([sys.executable, __file__, str(cells)]))


if __name__ == "__main__":
    print(json.dumps(_run(int(sys.argv[1]))))
