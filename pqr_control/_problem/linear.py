"""The solution of a problem's linear-quadratic part."""

from .._solvers.solution import LQRSolution as LQRSolution
