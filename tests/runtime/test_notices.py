"""Our warnings point at the user, and hiding a library's hides nobody else's."""

import threading
import warnings

import pytest

from pqr_control import PolynomialSystem
from pqr_control._runtime.notices import silenced


def test_a_warning_points_at_the_caller_outside_the_package():
    with pytest.warns(UserWarning, match="padding") as caught:
        PolynomialSystem([[0, 1], [0, 0]], [0, 1]).linearize([1])
    assert [warning.filename for warning in caught] == [__file__]


def test_only_matching_warnings_are_hidden_and_only_inside():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")  # Each is shown once, and a hidden one must not count as shown.

        def complain(*texts):
            for text in texts:
                warnings.warn(text, RuntimeWarning, stacklevel=1)

        with silenced("ill-cond"):
            with silenced():
                complain("anything")
            complain("Ill-conditioned matrix", "overflow")
        complain("anything", "ill-conditioned again")
    assert [str(warning.message) for warning in caught] == ["overflow", "anything", "ill-conditioned again"]


def test_another_threads_warnings_are_shown():
    inside, done = threading.Event(), threading.Event()

    def hide():
        with silenced():
            inside.set()
            done.wait(30)

    thread = threading.Thread(target=hide)
    with pytest.warns(UserWarning, match="mine"):
        thread.start()
        inside.wait(30)
        warnings.warn("mine", stacklevel=1)
        done.set()
        thread.join()


def test_the_filters_are_left_as_they_were_after_an_error():
    before = list(warnings.filters)
    with pytest.raises(ZeroDivisionError), silenced():
        raise ZeroDivisionError
    assert warnings.filters == before


def test_a_copy_of_the_filters_hides_nothing_afterwards():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with silenced():
            copied = list(warnings.filters)
        warnings.filters[:] = copied
        with pytest.raises(UserWarning, match="later"):
            warnings.warn("later", stacklevel=1)
