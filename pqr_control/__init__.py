"""Polynomial optimal feedback for python-control: `pqr` does for nonlinear plants what ``lqr`` does for linear ones."""

from . import models
from ._algebra.kernels import kernels
from ._algebra.polynomial import Polynomial
from ._analysis.basin import basin
from ._analysis.basin_result import Basin
from ._analysis.certificate import Certificate, certify
from ._analysis.comparison import DegreeComparison, compare_degrees
from ._analysis.level_set import LevelSet, level_set
from ._analysis.optimal import optimal_response
from ._analysis.residual import hjb_residual
from ._analysis.response import ClosedLoopResponse, closed_loop_response
from ._controllers.controller import Controller
from ._controllers.kinds import (
    GuardedController,
    PolynomialController,
    RefinedController,
    ScheduledController,
    TimeVaryingController,
    TrackingController,
)
from ._display.refinement import RefinementReport
from ._interop.c_source import to_c
from ._interop.casadi_model import from_casadi
from ._interop.files import load, save
from ._interop.fitted import from_opinf, from_sindy
from ._interop.matlab import from_matlab
from ._interop.mpc import terminal_cost, to_casadi
from ._interop.mujoco_model import from_mujoco
from ._interop.symbolic import cost_from_sympy, from_sympy, to_sympy
from ._problem.expansion import from_nlsys
from ._problem.polynomial_system import PolynomialSystem
from ._problem.weights import power_cost
from ._synthesis.follow import follow
from ._synthesis.output_feedback import output_feedback
from ._synthesis.pqr import pqr
from ._synthesis.protection import guard, limit
from ._synthesis.refine import refine
from ._synthesis.schedule import schedule
from ._synthesis.sdre import sdre
from ._synthesis.track import track

__version__ = "0.3.0"

__all__ = [
    "Basin",
    "Certificate",
    "ClosedLoopResponse",
    "Controller",
    "DegreeComparison",
    "GuardedController",
    "LevelSet",
    "Polynomial",
    "PolynomialController",
    "PolynomialSystem",
    "RefinedController",
    "RefinementReport",
    "ScheduledController",
    "TimeVaryingController",
    "TrackingController",
    "basin",
    "certify",
    "closed_loop_response",
    "compare_degrees",
    "cost_from_sympy",
    "follow",
    "from_casadi",
    "from_matlab",
    "from_mujoco",
    "from_nlsys",
    "from_opinf",
    "from_sindy",
    "from_sympy",
    "guard",
    "hjb_residual",
    "kernels",
    "level_set",
    "limit",
    "load",
    "models",
    "optimal_response",
    "output_feedback",
    "power_cost",
    "pqr",
    "refine",
    "save",
    "schedule",
    "sdre",
    "terminal_cost",
    "to_c",
    "to_casadi",
    "to_sympy",
    "track",
]
