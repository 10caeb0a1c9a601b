"""A kind of law that the package knows nothing of, and that this file alone defines."""

import zipfile
from dataclasses import dataclass

import numpy as np
import pytest
from features import Case
from helpers import assert_close, lorenz
from uses import USES

from pqr_control import basin, compare_degrees, guard, load, save, to_c
from pqr_control._controllers.controller import derived, design_of
from pqr_control._expression.graph import apply
from pqr_control._laws.law import Law


@dataclass(frozen=True, eq=False)
class TanhLaw(Law, kind="tanh"):
    """u = −K·tanh(x)."""

    K: np.ndarray

    @property
    def nvariables(self):
        return self.K.shape[1]

    def express(self, x):
        return -self.K @ apply("tanh", x)

    def to_data(self):
        return {"K": self.K}

    @classmethod
    def from_data(cls, data, problem, linear):
        return cls(data["K"])


def with_tanh(ctrl):
    return derived(ctrl, design_of(ctrl).with_law(TanhLaw(np.array(ctrl.K))))


@pytest.mark.slow
@pytest.mark.parametrize("use", ["basin", "compare_degrees", "level_set", "closed_loop", "linearize", "save", "to_c"])
@pytest.mark.parametrize(
    "features", [("mass", "integral_action", "limit", "absolute", "guard"), ("dt", "two inputs", "N", "guard")], ids=str
)
def test_it_combines(features, use, tmp_path):
    USES[use](Case(features, with_tanh), tmp_path)


def test_it_is_that_law_and_is_named_so():
    ctrl, x = with_tanh(lorenz(1)), np.array([[0.3, 5], [-2, 0], [1, 9]])
    assert_close(ctrl(x), -ctrl.K @ np.tanh(x))
    assert not hasattr(ctrl, "law") and "tanh" in str(ctrl) and "tanh feedback" in to_c(ctrl, "law")
    assert "guarded tanh" not in str(ctrl) and "tanh guarded degree 1" in str(basin(guard(ctrl), 1, x0=x))


def test_it_is_compared_with_lqr_and_not_with_itself():
    assert compare_degrees(with_tanh(lorenz(1)), 20, [0.5, 0.5, 0]).savings[0] < -1e-4


def test_a_file_needs_its_kind(tmp_path):
    save(guard(with_tanh(lorenz(2))), tmp_path / "tanh.pqr")
    with zipfile.ZipFile(tmp_path / "tanh.pqr") as source, zipfile.ZipFile(tmp_path / "odd.pqr", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'"kind": "tanh"', b'"kind": "spline"'))
    with pytest.raises(ValueError, match="the kind spline, which this release does not have"):
        load(tmp_path / "odd.pqr")
