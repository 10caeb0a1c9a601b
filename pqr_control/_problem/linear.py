"""The solution of a problem's linear-quadratic part."""

from .._solvers.solution import LinearSolution as LinearSolution
