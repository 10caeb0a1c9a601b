"""Example problems, each a plant with its weights and a start."""

from ._fields import allen_cahn, burgers
from ._lumped import f8, lorenz, van_der_pol_ring
from ._problem import Problem

__all__ = ["Problem", "allen_cahn", "burgers", "f8", "lorenz", "van_der_pol_ring"]
