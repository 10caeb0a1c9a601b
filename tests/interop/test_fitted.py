"""Models really fitted by opinf and PySINDy."""

import sys

import numpy as np
import opinf
import pysindy
import pytest
from helpers import assert_close

from pqr_control import from_opinf, from_sindy, from_sympy, pqr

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
