"""Models really fitted by opinf and PySINDy."""

import sys

import numpy as np
import pysindy
import pytest
from helpers import assert_close

from pqr_control import from_opinf, from_sindy, from_sympy, pqr

opinf = pytest.importorskip("opinf")

X, U = np.split(np.random.default_rng(0).uniform(-1, 1, (5, 400)), [3])
POINT = np.array([0.3, -0.5, 0.7]), np.array([0.2, 0.9])


def truth(x, u, constant=0):
    return np.array(
        [
            x[1] - 0.5 * x[0] + x[0] * x[2],
            x[0] * x[1] ** 2 - 0.4 * x[1] + u[0] + constant,
            0.3 * x[2] + u[1] + x[0] * u[1],
        ]
    )


def fit_opinf(constant=0, kind=opinf.models.ContinuousModel):
    return kind("cAHGBN" if constant else "AHGBN").fit(X, truth(X, U, constant), U)


def fit_sindy(constant=0, library=None, **options):
    model = pysindy.SINDy(pysindy.STLSQ(threshold=1e-3, alpha=0), library or pysindy.PolynomialLibrary(3))
    return model.fit(X.T, t=1.0, x_dot=truth(X, U, constant).T, u=U.T, **options)


ADAPTERS = [(fit_opinf, from_opinf), (fit_sindy, from_sindy)]


@pytest.mark.parametrize(("fit", "adapt"), ADAPTERS)
def test_recovers_the_plant(fit, adapt):
    plant = adapt(fit())
    assert plant.dt == 0 and pqr(plant, 1, 1).E.real.max() < 0
    assert_close(plant.dynamics(0, *POINT), truth(*POINT))


@pytest.mark.parametrize(("fit", "adapt"), ADAPTERS)
def test_a_constant_term_is_never_dropped_in_silence(fit, adapt):
    with pytest.warns(UserWarning, match="constant term of size 0.01"):
        plant = adapt(fit(0.01))
    assert plant.xeq.any() and plant.state_labels[0].startswith("delta_")
    assert_close(plant.dynamics(0, POINT[0] - plant.xeq, POINT[1]), truth(*POINT, 0.01))
    assert_close(adapt(fit(0.01), constant="drop").dynamics(0, *POINT), truth(*POINT))
    with pytest.raises(TypeError, match="constant must be"):
        adapt(fit(), constant="keep")


def test_a_constant_term_with_no_equilibrium():
    model = opinf.models.ContinuousModel("cHB").fit(X[:1], 1 + X[:1] ** 2 + U[:1], U[:1])
    with pytest.raises(ValueError, match="no equilibrium"):
        from_opinf(model)


def test_discrete_models():
    sindy = pysindy.DiscreteSINDy(pysindy.STLSQ(threshold=1e-3, alpha=0), pysindy.PolynomialLibrary(3))
    sindy.fit(X.T, t=1.0, x_next=truth(X, U).T, u=U.T)
    for plant in from_opinf(fit_opinf(kind=opinf.models.DiscreteModel), dt=0.1), from_sindy(sindy, dt=0.1):
        assert plant.dt == 0.1
        assert_close(plant.dynamics(0, *POINT), truth(*POINT))
    assert from_sindy(sindy).dt is True
    with pytest.raises(ValueError, match="timebase mismatch"):
        from_opinf(fit_opinf(), dt=0.1)


def test_sindy_libraries_that_do_not_list_their_powers():
    joined = pysindy.PolynomialLibrary(3) + pysindy.FourierLibrary()
    parameterized = pysindy.ParameterizedLibrary(
        feature_library=pysindy.PolynomialLibrary(3),
        parameter_library=pysindy.PolynomialLibrary(1),
        num_features=3,
        num_parameters=2,
    )
    for library in joined, parameterized:
        plant = from_sindy(fit_sindy(library=library, feature_names=list("abcde")))
        assert (plant.state_labels, plant.input_labels) == (list("abc"), list("de"))
        assert_close(plant.dynamics(0, *POINT), truth(*POINT), 1e-8)
    with pytest.raises(ValueError, match=r"sin.*not a monomial"):
        from_sindy(fit_sindy(library=pysindy.FourierLibrary()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_opinf(opinf.models.ContinuousModel("AB")), "not been fitted"),
        (lambda: from_sindy(pysindy.SINDy()), "not been fitted"),
        (lambda: from_opinf(opinf.models.ContinuousModel("A").fit(X, X)), "no inputs"),
        (lambda: from_sindy(pysindy.SINDy().fit(X.T, t=1.0, x_dot=X.T)), "no inputs"),
        (lambda: from_opinf(fit_sindy()), "must be an opinf model"),
        (lambda: from_sindy(fit_opinf()), "must be a SINDy"),
    ],
)
def test_bad_models(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("library", "adapt"), [("opinf", from_opinf), ("pysindy", from_sindy), ("sympy", lambda _: from_sympy(0, 0, 0))]
)
def test_a_missing_library_is_named(monkeypatch, library, adapt):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        adapt(None)


@pytest.mark.filterwarnings("ignore:.*axes labeled")  # PySINDy warns of its own arrays.
def test_weak_sindy_is_refused_clearly():
    times = np.linspace(0, 4, 400)
    library = pysindy.WeakPDELibrary(function_library=pysindy.PolynomialLibrary(1), spatiotemporal_grid=times, K=20)
    model = pysindy.SINDy(feature_library=library).fit(np.sin(times)[:, None], t=times, u=np.cos(times)[:, None])
    with pytest.raises(ValueError, match="cannot be evaluated at points"):
        from_sindy(model)


@pytest.mark.parametrize("attribute", ["feature_names", "feature_names_"])
def test_sindy_names_under_either_attribute(attribute):
    model = fit_sindy()
    vars(model).pop("feature_names", None)
    vars(model).pop("feature_names_", None)
    setattr(model, attribute, np.array(["tank.h", "q", "r"]))
    plant = from_sindy(model)
    assert (plant.state_labels, plant.input_labels) == (["tank_h", "q", "r"], ["u[0]", "u[1]"])
    assert_close(plant.dynamics(0, *POINT), truth(*POINT))


@pytest.mark.parametrize(
    ("names", "kind"),
    [("aabde", "states"), ("ab", "states"), (["a.b", "a_b", "c"], "states"), ("abcd", "inputs"), ("abcda", "inputs")],
)
def test_sindy_names_that_cannot_be_labels(names, kind):
    model = fit_sindy(feature_names=list(names))
    with pytest.warns(UserWarning, match=f"pass {kind}="):
        assert_close(from_sindy(model).dynamics(0, *POINT), truth(*POINT))
    assert from_sindy(model, states=list("pqr"), inputs=list("vw")).input_labels == ["v", "w"]


def sindy_with(*functions):
    """A model whose features are x, u, and then these functions; those that hold x alone are active."""
    library = pysindy.CustomLibrary([lambda x: x, *functions])
    x, u = np.abs(X[:1].T), np.abs(U[:1].T)
    model = pysindy.SINDy(feature_library=library).fit(x, t=1.0, x_dot=u - x, u=u, feature_names=["h"])
    model.optimizer.coef_[0, :3] = -1, 1, 2
    return model


@pytest.mark.parametrize("size", [1e-12, 1e-5, 3, 1e7, 1e15])
@pytest.mark.parametrize(
    "feature",
    [
        lambda x, size: np.minimum(x, size) ** 2,
        lambda x, size: np.maximum(x, -size) ** 2,
        lambda x, size: np.where(np.abs(x) < size, 0 * x, x),
        lambda x, size: np.where((size < x) & (x < 1.5 * size), 0 * x, x),
        lambda x, size: np.tanh(x / size),
    ],
    ids=["ceiling", "floor", "dead zone", "notch", "soft"],
)
def test_features_that_are_monomials_only_in_places(feature, size):
    with pytest.raises(ValueError, match=r"\(h\).* not a monomial"):
        from_sindy(sindy_with(lambda x: feature(x, size)))


def test_a_feature_that_differs_only_where_signs_differ():
    with pytest.raises(ValueError, match="not a monomial"):
        from_sindy(sindy_with(lambda x, u: np.abs(x * u)))


def test_scaled_and_high_powers_beside_unused_features_that_are_undefined():
    plant = from_sindy(sindy_with(lambda x: (x / 1e5) ** 21, lambda x: np.log(x), lambda x: np.exp(x)))
    assert_close(plant.dynamics(0, [2e5], [3]), [2 * 2**21 - 2e5 + 3])


def test_a_feature_that_cannot_be_probed_everywhere_warns():
    def square(x):
        if np.abs(x).max() > 100:
            raise ValueError("outside the table")
        return x**2

    with pytest.warns(UserWarning, match="not certain"):
        assert_close(from_sindy(sindy_with(square)).dynamics(0, [3], [1]), [16])


@pytest.mark.parametrize("kind", [opinf.models.ContinuousModel, opinf.models.DiscreteModel])
@pytest.mark.parametrize("seed", range(10))
def test_the_equilibrium_does_not_depend_on_units(seed, kind):
    """Two positions and their velocities, with an equilibrium that is planted."""
    rng = np.random.default_rng(seed)
    A = np.vstack([np.eye(2, 4, k=2), 0.3 * rng.standard_normal((2, 4)) - 2 * np.eye(2, 4)])
    H = np.vstack([np.zeros((2, 16)), 0.2 * rng.standard_normal((2, 16))])
    rest = np.array([0.2, -0.1, 0, 0])
    constant = -A @ rest - H @ np.kron(rest, rest)
    if kind is opinf.models.DiscreteModel:
        A += np.eye(4)
    units = 10 ** rng.uniform(-8, 8, 4)
    operators = [
        opinf.operators.ConstantOperator(units * constant),
        opinf.operators.LinearOperator(units[:, None] * A / units),
        opinf.operators.QuadraticOperator(units[:, None] * H / np.kron(units, units)),
        opinf.operators.InputOperator(units[:, None]),
    ]
    with pytest.warns(UserWarning, match="constant term"):
        assert_close(from_opinf(kind(operators)).xeq / units, rest)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_small_equation_with_no_equilibrium_is_not_lost_beside_a_large_one(unit):
    operators = [
        opinf.operators.ConstantOperator(np.array([1e7, 1e-6 * unit])),
        opinf.operators.LinearOperator(np.diag([-1.0, 0])),
        opinf.operators.InputOperator(np.array([[1], [unit]])),
    ]
    with pytest.raises(ValueError, match="no equilibrium"):
        from_opinf(opinf.models.ContinuousModel(operators))


def test_an_equation_of_rounding_noise_is_dropped_with_a_warning():
    operators = [
        opinf.operators.ConstantOperator(np.array([3.0, 2e-16])),
        opinf.operators.LinearOperator(np.diag([-1.0, 0])),
        opinf.operators.InputOperator(np.ones((2, 1))),
    ]
    with pytest.warns(UserWarning, match="constant term"), pytest.warns(UserWarning, match="2e-16 is left .* state 1"):
        assert from_opinf(opinf.models.ContinuousModel(operators)).xeq[0] == pytest.approx(3)


def test_a_rom_that_only_scales_its_data_says_so():
    scaling = opinf.pre.ShiftScaleTransformer(scaling="maxabs")
    rom = opinf.ROM(opinf.models.DiscreteModel("AB"), transformer=scaling).fit([1e5 * X], inputs=[U])
    with pytest.warns(UserWarning, match="encode"):
        from_opinf(rom)
