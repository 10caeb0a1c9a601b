"""Missing readings. One that is not finite is left out, and the sensors that remain keep their own joint covariance."""

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.routine import Routine


def is_correlated(covariance: Array) -> bool:
    return bool(np.triu(covariance, 1).any())


def express_read_covariance(covariance: Array, y: Expression) -> Matrix:
    """The sensors' covariance, with no correlation between a missing reading and any other."""
    if not is_correlated(covariance):
        return Matrix.of(covariance)
    is_read, variances = graph.apply("is_finite", y), np.diag(np.diag(covariance))
    return Matrix.of(covariance - variances).in_rows(is_read).T.in_rows(is_read) + variances


def express_imputed(innovation: Expression, y: Expression, covariance: Array) -> Expression:
    """The innovation, with each missing entry replaced by its expected value given the others.

    The gain for all sensors, PHᵀS⁻¹, then corrects the estimate as the gain for those that remain would.
    """
    if not is_correlated(covariance):
        return graph.where(graph.apply("is_finite", y), innovation, 0)
    count = y.size

    def impute(argument: Expression) -> Expression:
        given, readings = argument[1 : 1 + count], argument[1 + count :]
        known = graph.where(graph.apply("is_finite", readings), given, 0)
        weights = graph.solve(express_read_covariance(covariance, readings).entries, known)
        return graph.concatenate([1, covariance @ weights])

    # A loop of at most one pass, so that nothing is solved while every reading is there.
    if_needed = Routine(Function.of(impute, 1 + 2 * count), stops_early=True)
    imputed = graph.call(if_needed, graph.concatenate([graph.all_finite(y), innovation, y]))[1:]
    return graph.where(graph.apply("is_finite", y), innovation, graph.stop_gradient(imputed))
