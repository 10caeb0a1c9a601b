"""The main job, on a package that was installed with no extras. Its argument is the kernels to expect."""

import importlib.util
import sys
from pathlib import Path

import control as ct
import numpy as np

import pqr_control

package = Path(pqr_control.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
assert not any(map(importlib.util.find_spec, ["sympy", "opinf", "pysindy", "casadi", "mujoco"]))
assert pqr_control.kernels() == sys.argv[1]
assert (sys.argv[1] == "compiled") == pqr_control._expression.in_lanes.HAS_MACHINE

problem = pqr_control.models.lorenz()
ctrl = pqr_control.pqr(problem.system, problem.Q, problem.R, degree=5)
response = ct.input_output_response(ct.feedback(problem.system, ctrl, sign=1), np.linspace(0, 5), 0, problem.x0)
assert abs(ctrl.value(problem.x0) - 6913.67813) < 1e-5 and np.abs(response.states[:, -1]).max() < 1e-3
assert pqr_control.basin(ctrl, 5, box=10, samples=2000).converged.all()
print("The main job runs.")
