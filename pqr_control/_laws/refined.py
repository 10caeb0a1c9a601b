"""Another law, with a correction that was fitted over a region.

    u = inner(x) + gate(x)·network(x, inner(x) + Kx)

The network has two layers of tanh, and a linear path from its inputs. Its second input is what the inner law adds to
LQR, so that it can scale that up or take it back. The gate rises from zero at the origin so slowly that the Taylor
terms stay, and falls to zero again beyond where the fit's paths went, so that the inner law is left far out.

In a tracker, x is the error and the network reads the set-point too. The correction fades out beyond its range.

An angle's error jumps from π to −π. A law that jumped with it could push towards that point from both sides, and hold
a pendulum at the bottom. So where the fit's paths go that far, the network reads the angle's sine and cosine, and the
inner law fades out towards the jump.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._problem import arguments
from .._problem.problem import ControlProblem
from .._problem.savable import checked_array
from .._solvers.solution import LQRSolution
from .._tracking.tracking import Reference
from .law import Law, LawWrapper

_FADE_POWER = 16
# Beyond this the gate is shut, and what it multiplies may well have overflowed.
_SHUT = 1e-100


class Gate(NamedTuple):
    """The factor r/(1 + r) × 1/(1 + Σ (outer_i·x_i)¹⁶) on the correction, where r = |inner·x|^(2·power).

    `inner` and `outer` are reciprocals of sizes, and zero for a state that does not count.
    """

    inner: Array
    outer: Array
    power: int

    def express(self, x: Expression) -> Expression:
        near, far = self.inner * x, self.outer * x
        rise = graph.dot(near, near) ** self.power
        return rise / (1 + rise) / (1 + graph.total(far**_FADE_POWER))


class Weights(NamedTuple):
    """The network's matrices, each with its biases as a last column."""

    first: Array
    second: Array
    last: Array  # on the second layer and then on the network's inputs

    def express(self, features: Expression) -> Expression:
        hidden = graph.apply("tanh", _affine(self.first, features))
        hidden = graph.apply("tanh", _affine(self.second, hidden))
        width = hidden.size
        return self.last[:, :width] @ hidden + _affine(self.last[:, width:], features)


@dataclass(frozen=True, eq=False)
class RefinedLaw(LawWrapper, kind="refined"):
    """The inner law plus any `correction`. `test_results` are the arrays behind its report."""

    K: Array
    degree: int
    correction: tuple[Gate, Weights] | None
    test_results: dict[str, Array] = field(default_factory=dict)
    tested_on: str = "not recorded in the file"  # the plant that the test results are about
    set_points: Array | None = None  # in a tracker, the two ends of the range that was fitted, in its coordinates
    angles: Array = field(default_factory=lambda: np.zeros(0, int))  # those in which the correction makes it periodic

    is_fitted = True

    def express(self, x: Expression) -> Expression:
        return self.express_about(x, None)

    def express_about(self, x: Expression, reference: Reference | None) -> Expression:
        base, features = self.express_base_and_features(x, reference)
        if self.correction is None:
            return base
        gate, weights = self.correction
        opening = gate.express(x) * _express_fade(features[x.size + base.size + len(self.angles) :])
        return base + graph.where(opening > _SHUT, opening * weights.express(features), 0)

    def express_base_and_features(self, x: Expression, reference: Reference | None) -> tuple[Expression, Expression]:
        """The inner law, and the inputs of the network."""
        base = self.inner.express(x) if reference is None else self.inner.express_about(x, reference)
        within_range = self._within_range(None if reference is None else reference.set_point)
        if not len(self.angles):
            return base, graph.concatenate([x, base + self.K @ x, within_range])
        versines = 1 - graph.apply("cos", x[self.angles])
        smooth = graph.where(np.isin(np.arange(x.size), self.angles), graph.apply("sin", x), x)
        # The power is so high that the Taylor terms stay.
        kept = 1 - (versines / 2) ** (self.degree // 2 + 1)
        base = math.prod((kept[j] for j in range(kept.size)), start=base)
        return base, graph.concatenate([smooth, base + self.K @ smooth, versines, within_range])

    def at_set_point(self, inner: Law, set_point: Array, K: Array) -> "RefinedLaw":
        """A tracker's law at one set-point, where its inner law is `inner` and its gain is K. It has no report."""
        if self.correction is None:
            return RefinedLaw(inner, K, self.degree, None)
        gate, (first, second, last) = self.correction
        (m, size), within_range = K.shape, self._within_range(graph.constant(set_point))
        # The features and a 1, from those that the ordinary law has and a 1.
        count = size + m + len(self.angles)
        features = np.insert(np.eye(count + 1), [count] * within_range.size, 0, axis=0)
        features[size : size + m, :size], features[count:-1, -1] = self.K - K, within_range.data
        last = np.hstack([last[:, : len(second)], last[:, len(second) :] @ features]) * _express_fade(within_range).data
        return RefinedLaw(inner, K, self.degree, (gate, Weights(first @ features, second, last)), angles=self.angles)

    def _within_range(self, set_point: Expression | None) -> Expression:
        """The place of a set-point in the range that was fitted, from −1 to 1 in each entry. None is the design's."""
        if self.set_points is None:
            return graph.constant([])
        low, high = self.set_points
        # An entry that was fitted at one value alone has a range of next to nothing.
        half_widths = np.maximum((high - low) / 2, 1e-6 * np.abs(high) + _SHUT)
        assert self.tracking is not None
        set_point = graph.constant(0 * low) if set_point is None else set_point
        return (self.tracking.express_coordinates(set_point) - (low + high) / 2) / half_widths

    def truncate(self, degree: int) -> Law:
        """The law of a degree. The correction belongs to its own degree, so below that only the inner law is left."""
        return self if degree == self.degree else self.inner.truncate(degree)

    @property
    def reach(self) -> Array | None:
        if self.correction is None:
            return None
        outer = self.correction[0].outer
        return np.divide(1, outer, out=np.full(len(outer), np.inf), where=outer > 0)

    @property
    def adjectives(self) -> list[str]:
        return [self.kind]

    def notes(self, outputs: list[str]) -> list[str]:
        return ["refined over a region" + " and a range of set-points" * bool(self.tracking and self.tracking.ntracked)]

    def to_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {"inner": self.inner, "degree": self.degree, "tested_on": self.tested_on}
        if self.set_points is not None:
            data["set_points"] = self.set_points
        if len(self.angles):
            data["angles"] = self.angles.astype(float)
        if self.correction is not None:
            gate, weights = self.correction
            data |= {"gate_inner": gate.inner, "gate_outer": gate.outer, "gate_power": gate.power, **weights._asdict()}
        return data | {f"report_{name}": values for name, values in self.test_results.items()}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        correction = None
        if "first" in data:
            inner, outer = (checked_array(data[name], name, problem.size) for name in ("gate_inner", "gate_outer"))
            gate = Gate(inner, outer, arguments.as_degree(data["gate_power"], name="gate_power"))
            correction = gate, Weights(*(checked_array(data[name], name, None, None) for name in Weights._fields))
        test_results = {
            name.removeprefix("report_"): value for name, value in data.items() if name.startswith("report_")
        }
        return cls(
            data["inner"],
            linear.K,
            arguments.as_degree(data["degree"]),
            correction,
            test_results,
            str(data.get("tested_on", cls.tested_on)),
            checked_array(data["set_points"], "set_points", 2, None) if "set_points" in data else None,
            np.flatnonzero(
                np.isin(np.arange(problem.n), checked_array(data.get("angles", np.zeros(0)), "angles", None))
            ),
        )


def _express_fade(within_range: Expression) -> Expression:
    """A factor that is 1 within the range of set-points, and 0 from twice as far out."""
    if not within_range.size:
        return graph.constant(1)
    beyond = graph.maximum(abs(within_range) - 1, 0)
    return graph.maximum(1 - sum(beyond[j] * beyond[j] for j in range(beyond.size)), 0)


def _affine(matrix: Array, vector: Expression) -> Expression:
    return np.ascontiguousarray(matrix[:, :-1]) @ vector + matrix[:, -1]
