"""The wake behind a cylinder at Reynolds number 90, kept from shedding vortices by two forces beside it.

It needs scikit-fem, and about a minute. With --coarse it takes a mesh that is too rough to trust, and far less time.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay
from skfem.helpers import ddot, div, dot, grad, mul

from pqr_control import PolynomialSystem, closed_loop_response, compare_degrees, limit, pqr

REYNOLDS, (LEFT, RIGHT, SIDE) = 90, (-3, 11, 3)  # The cylinder's diameter and the stream's speed are 1.
SPACING, COORDINATES = (0.75, 20) if "--coarse" in sys.argv else (0.42, 40)


def cylinder_mesh():
    """Rings of points round the cylinder, within a grid. It is symmetric about the axis."""
    around = 2 * round(5.5 / SPACING)
    radii = 0.5 * np.exp(np.arange(0, 1.0, 2 * np.pi / around * 0.87))
    rings = [r * np.exp(2j * np.pi * (np.arange(around) + k % 2 / 2) / around) for k, r in enumerate(radii)]
    x = np.linspace(LEFT, RIGHT, round((RIGHT - LEFT) / SPACING / 1.15) + 1)
    y = SIDE * np.sinh(np.linspace(-1.3, 1.3, 2 * round(SIDE / SPACING) + 1)) / np.sinh(1.3)
    grid = (x + 1j * y[:, None]).ravel()
    points = np.concatenate([*rings, grid[abs(grid) > radii[-1] + 0.5 * SPACING]])
    points = np.array([points.real, points.imag])
    triangles = Delaunay(points.T).simplices
    is_in_fluid = np.hypot(*points[:, triangles].mean(axis=2)) > 0.5
    return skfem.MeshTri(points, np.ascontiguousarray(triangles[is_in_fluid].T))


mesh = cylinder_mesh()
velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=5)
mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)
friction = skfem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v)) / REYNOLDS).assemble(velocity)
divergence = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(
    velocity, velocity.with_element(skfem.ElementTriP1())
)
transport = skfem.BilinearForm(lambda u, v, w: dot(mul(grad(u), w.flow) + mul(grad(w.flow), u), v))

# The stream is given on the outer walls, and is still on the cylinder. It leaves freely on the right.
given = velocity.get_dofs(mesh.facets_satisfying(lambda x: x[0] < RIGHT - 1e-9, boundaries_only=True))
free = np.setdiff1d(np.arange(velocity.N), given.all())
steady = np.zeros(velocity.N)
steady[given.all("u^1")] = np.hypot(*velocity.doflocs[:, given.all("u^1")]) > 1


def linearised(flow, share=1.0):
    """The equations for a change of the free velocities and of the pressures, and the force on the flow itself."""
    carried = share * transport.assemble(velocity, flow=flow)
    A = sp.block_array([[-(friction + carried)[free][:, free], divergence[:, free].T], [divergence[:, free], None]])
    return A.tocsc(), np.append(-((friction + carried / 2) @ flow)[free], divergence @ flow)


for share in 0, 0.3, 0.6, 1, 1, 1, 1, 1:  # Newton's method, with the inertia brought in by steps.
    A, force = linearised(steady, share)
    steady[free] -= spsolve(A, force)[: len(free)]


def convection():
    """−∫ v·(u·∇)u in bulk: for component i, test function a, and function b that carries function c along j."""
    scalar = velocity.with_element(skfem.ElementTriP2())
    values, slopes = np.array([f[0] for f in scalar.basis]), np.array([f[0].grad for f in scalar.basis])
    local = -np.einsum("aeq,beq,cjeq,eq->abcje", values, values, slopes, scalar.dx, optimize=True)
    place = np.full(velocity.N, -1)
    place[free] = np.arange(len(free))
    state = place[velocity.element_dofs].reshape(6, 2, -1)
    i, a, b, c, j, e = np.indices((2, *local.shape)).reshape(6, -1)
    terms = np.array([state[a, i, e], state[b, j, e], state[c, i, e]])
    is_free = terms.min(axis=0) >= 0
    return terms[0, is_free], terms[1:, is_free].T, local[a, b, c, j, e][is_free]


def push(side):
    return skfem.LinearForm(lambda v, w: v[1] * np.exp(-((w.x[0] - 0.9) ** 2 + (w.x[1] - side) ** 2) / 0.15)).assemble(
        velocity
    )


pressures = divergence.shape[0]
inertia = sp.block_diag([mass[free][:, free], sp.csr_array((pressures, pressures))])
B = np.pad(np.transpose([push(0.6)[free], push(-0.6)[free]]), [(0, pressures), (0, 0)])
wake = PolynomialSystem(linearised(steady)[0], B, {2: convection()}, mass=inertia)
ctrl = pqr(wake, inertia, 30, degree=3, reduce=COORDINATES)  # The cost is the kinetic energy of the disturbance.
print(f"{len(free)} velocities and {pressures} pressures")

# Left alone, a kick grows into a street of vortices. The start is on the way there, at a fifth of its scale.
idle = limit(ctrl.truncate(1), -1e-12, 1e-12)
kick = spsolve(
    sp.block_array([[mass[free][:, free], divergence[:, free].T], [divergence[:, free], None]]).tocsc(), B.sum(axis=1)
)
shedding = np.array(closed_loop_response(idle, np.linspace(0, 70, 281), 0.02 * kick).states)
amplitude = np.sqrt((shedding * (inertia @ shedding)).sum(axis=0))
start = shedding[:, np.argmax(amplitude > 0.2 * amplitude[-1])]
table = compare_degrees(ctrl, 60, start, degrees=[1, 2, 3])
print(str(table).split("Transients")[0].strip())

figure, axes = plt.subplots(2, sharex=True, figsize=(8, 6.6), layout="constrained")
fine = velocity.with_element(skfem.ElementTriP2())
for axis, title, state in zip(
    axes, ["Without control", "Under degree 3"], [shedding[:, -1], table.responses[2].states[:, -1]]
):
    flow = steady.copy()
    flow[free] += state[: len(free)]
    slopes = velocity.interpolate(flow).grad
    drawn, vorticity = fine.refinterp(fine.project(slopes[1, 0] - slopes[0, 1]), nrefs=2)
    colours = axis.tripcolor(*drawn.p, drawn.t.T, vorticity, shading="gouraud", cmap="RdBu_r", vmin=-2.5, vmax=2.5)
    axis.add_patch(plt.Circle((0, 0), 0.5, color="0.3"))
    axis.set(title=title, aspect="equal", xlim=(LEFT, RIGHT), ylim=(-SIDE, SIDE))
figure.colorbar(colours, ax=axes, label="vorticity", shrink=0.6)
figure.savefig("wake.png", dpi=90)
print("Wrote wake.png")
