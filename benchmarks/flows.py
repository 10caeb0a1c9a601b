"""Plants with a flow, whose lightly damped poles are the hard case of the sparse solver, and how long it takes on them.

Run with a plant's name and a number of cells, this file measures one row of the table.
"""

import json
import resource
import subprocess
import sys
from time import perf_counter

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from pqr_control import PolynomialSystem, pqr

HEADER = "plant | states | one splu, s | design, s | design, in splu | GB"


def _line(cells, length, is_periodic=False, speed=np.ones_like):
    """Linear elements on a line: their nodes, and the integrals of φφ, φ′φ′, speed·φφ and speed·φφ′."""
    h, count = length / cells, cells + (not is_periodic)
    left, right = (sp.eye_array(count, format="csr")[(np.arange(cells) + side) % count] for side in (0, 1))
    mean, slope = (left + right) / 2, (right - left) / h
    speeds = sp.diags_array(speed(h * (np.arange(cells) + 0.5)))

    def products(weights):
        return h * (mean.T @ weights @ mean + h**2 / 12 * slope.T @ weights @ slope)

    mass, stiffness = products(sp.eye_array(cells)), h * slope.T @ slope
    return h * np.arange(count), mass, stiffness, products(speeds), h * mean.T @ speeds @ slope


def _heated(A, mass, x, y, heaters):
    """The plant mass·ẇ = Aw − w² + Bu with a heater at each of these places; its weight Q; and mass − A."""
    B = mass @ np.transpose([np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.03) for a, b in heaters])
    nodes = np.arange(len(x))
    squares = nodes, np.column_stack([nodes, nodes]), -mass.sum(axis=1)
    return PolynomialSystem(A, B, {2: squares}, mass=mass), mass, mass - A


def vortex(cells):
    """w_t = 0.005·Δw − b·∇w + 0.4·w − w² on the insulated unit square, for a vortex b. Four poles are unstable."""
    nodes, mass, stiffness, _, sine_slope = _line(cells, 1, speed=lambda x: np.sin(np.pi * x))
    cosine_mass = _line(cells, 1, speed=lambda x: np.cos(np.pi * x))[3]
    diffusion = sp.kron(mass, stiffness) + sp.kron(stiffness, mass)
    convection = sp.kron(cosine_mass, sine_slope) - sp.kron(sine_slope, cosine_mass)
    mass, (x, y) = sp.kron(mass, mass, "csr"), (each.ravel() for each in np.meshgrid(nodes, nodes))
    return _heated(0.4 * mass - 0.005 * diffusion - convection, mass, x, y, [(0.15, 0.3), (0.6, 0.6)])


def channel(cells):
    """w_t = 0.005·Δw − U(y)·w_x + 0.1·w − w² in a periodic channel of 2 × 1 with insulated walls.

    A wave goes round many times before it dies out. The slowest are near ±3.4j, and then at its multiples.
    """
    along, mass_x, stiffness_x, _, slope_x = _line(cells, 2, is_periodic=True)
    across, mass_y, stiffness_y, speed_y, _ = _line(cells - 1, 1, speed=lambda y: 0.95 + 0.8 * y * (1 - y))
    diffusion = sp.kron(mass_y, stiffness_x) + sp.kron(stiffness_y, mass_x)
    mass, (x, y) = sp.kron(mass_y, mass_x, "csr"), (each.ravel() for each in np.meshgrid(along, across))
    return _heated(0.1 * mass - 0.005 * diffusion - sp.kron(speed_y, slope_x), mass, x, y, [(0.5, 0.3), (1.3, 0.6)])


def _seconds(function, *args, **options):
    start = perf_counter()
    function(*args, **options)
    return perf_counter() - start


def _run(name, cells):
    plant, Q, shifted = {"vortex": vortex, "channel": channel}[name](cells)
    # The first call also pays for fresh memory, which can double its time.
    unit = np.median([_seconds(scipy.sparse.linalg.splu, shifted.tocsc()) for _ in range(3)])
    design = _seconds(pqr, plant, Q, 0.01, degree=3, reduce=10)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    return [name, f"{plant.nstates:,}", unit, design, round(design / unit), gigabytes]


def measure_flows(cells=200):
    """Each in a fresh process, for the sake of its peak memory."""
    for name in "vortex", "channel":
        yield json.loads(subprocess.check_output([sys.executable, __file__, name, str(cells)]))


if __name__ == "__main__":
    print(json.dumps(_run(sys.argv[1], int(sys.argv[2]))))
