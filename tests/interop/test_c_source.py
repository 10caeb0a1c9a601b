import numpy as np
import pytest
from helpers import assert_close, design, lorenz, run_in_c, scalar_cubic, tanks

from pqr_control import PolynomialSystem, from_nlsys, guard, limit, models, pqr, to_c


@pytest.mark.parametrize(
    ("build", "size"),
    [
        (lambda: lorenz(1), 1),
        (lambda: guard(lorenz(1)), 1),
        (lambda: scalar_cubic(9), 1),
        (lambda: guard(lorenz(7)), 60),
        (lambda: design(models.burgers(16, published=True), 5), 0.1),  # 61,000 coefficients
    ],
)
def test_matches_python(tmp_path, build, size):
    ctrl = build()
    points = size * np.random.default_rng(0).standard_normal((ctrl.ninputs, 30)) * np.linspace(0, 1, 30)
    assert_close(run_in_c(ctrl, points, tmp_path)[0], ctrl(points), 1e-12)
    assert "#include" not in to_c(ctrl, "law")


def test_names_cannot_leave_the_comment(tmp_path):
    labels = ["*/ int broken = ; /*", "a\\\n#error", "??/", "θ NAME \u202e"]
    ctrl = pqr(PolynomialSystem(-np.eye(4), np.ones(4), states=labels, inputs="*\\\n/"), 1, 1)
    assert_close(run_in_c(ctrl, np.eye(4), tmp_path, "NAME")[0], -ctrl.K)
    assert to_c(ctrl, "law").count("*/") == 1 and "x[3]: θ NAME" in to_c(ctrl, "law")


@pytest.mark.parametrize("name", ["x", "u", "out", "z", "next", "law_gain"])
def test_names_that_the_code_itself_uses(tmp_path, name):
    assert_close(run_in_c(guard(lorenz(2)), np.eye(3), tmp_path, name)[0], guard(lorenz(2))(np.eye(3)))


def test_the_comment_says_whether_signals_are_deviations():
    ctrl = pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=2), 1, 1)
    assert "are deviations" in to_c(ctrl, "law") and "[4.0, 9.0]" in to_c(ctrl, "law")
    assert "not deviations" in to_c(ctrl.absolute(), "law") and "x[1]: lower" in to_c(ctrl.absolute(), "law")


@pytest.mark.parametrize(
    "name", ["", "2fast", "a b", "f()", "double", "main", "erf", "sinf", "strlen", "law\n", "_Bool", "θ", None]
)
def test_bad_names(name):
    with pytest.raises(ValueError, match="C identifier"):
        to_c(lorenz(1), name)


@pytest.mark.parametrize("wrap", [lambda ctrl: ctrl, guard])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e305])
def test_a_bad_reading_gives_the_command_at_rest_and_spares_the_integrators(tmp_path, wrap, bad):
    model = from_nlsys(tanks(), [4, 9], 0.6, degree=3)
    ctrl = limit(wrap(pqr(model, 1, 1e-8, integral_action=[0, 1])).absolute(), 0.1, np.inf)
    points = np.array([[bad, 9, 0], [4, bad, 0], [4, 9, bad]]).T
    inputs, updates = run_in_c(ctrl, points, tmp_path)
    assert inputs.tolist() == ctrl(points).tolist() == [[0.6] * 3]
    assert [ctrl(point).item() for point in points.T] == [0.6] * 3
    assert updates[0].tolist() == [ctrl.dynamics(0, point[2:], point[:2]).item() for point in points.T]
    assert np.isfinite(bad) or not updates.any()
    assert "its operating value: [0.6]" in to_c(ctrl, "law")


@pytest.mark.parametrize("size", [1e12, 1e40, 1e100, 1e200, 1e300])
def test_the_guard_is_lqr_however_far_out(tmp_path, size):
    points = size * np.random.default_rng(0).standard_normal((3, 8))
    plain, boosted, lqr = guard(lorenz(7), max_gain=1), guard(lorenz(7)), lorenz(1)(points)
    for commands in run_in_c(plain, points, tmp_path)[0], plain(points), np.transpose([plain(x) for x in points.T]):
        np.testing.assert_allclose(commands, lqr, rtol=1e-9)
    for commands in run_in_c(boosted, points, tmp_path, "boosted")[0], boosted(points):
        assert ((commands / lqr > 1 - 1e-9) & (commands / lqr < 11 + 1e-9)).all()
