"""Slips that are valid input, and would give a confident answer to another question."""

import pytest
from helpers import tanks

from pqr_control import basin, closed_loop_response, from_nlsys, limit, pqr


def design():
    return pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=3), 1, 1)


def test_a_true_start_on_a_model_in_deviations():
    model = from_nlsys(tanks(), [4, 9], 0.6, degree=3)
    ctrl = pqr(model, 1, 1).absolute()
    with pytest.warns(UserWarning, match="x0 is near xeq, but is taken as a deviation"):
        closed_loop_response(ctrl, 1, [4.2, 9], plant=model)
    assert closed_loop_response(ctrl, 1, [4.2, 9]).states[0, 0] == 4.2
    assert closed_loop_response(ctrl, 1, [0.2, 0], plant=model).states[0, 0] == 0.2


def test_a_mistyped_parameter():
    with pytest.raises(ValueError, match=r"params has 'Valve'.* Did you mean 'valve'"):
        basin(design(), 1, box=0.1, samples=2, plant=tanks(), params={"Valve": 0.31})
    with pytest.raises(ValueError, match="Did you mean 'valve'"):
        from_nlsys(tanks(), [4, 9], 0.6, degree=1, params={"VALVE": 0.31})


def test_true_limits_on_a_deviation():
    with pytest.warns(UserWarning, match=r"limits are on the deviation from ueq = \[0.6\]"):
        limit(design(), 0, 1)
    assert limit(design().absolute(), 0, 1).limits.tolist() == [[0], [1]]
