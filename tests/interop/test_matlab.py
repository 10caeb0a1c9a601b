from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import assert_close, kron_power
from scipy.sparse import csc_array

from pqr_control import from_matlab

rng = np.random.default_rng(0)
A, B, N2, N3, XU, XXU, UU, E = (rng.standard_normal((3, width)) for width in (3, 2, 9, 27, 6, 18, 4, 3))
EMPTY, x, u = np.empty((0, 0)), rng.standard_normal(3), rng.standard_normal(2)
LINEAR, SQUARE, CUBE = A @ x + B @ u, N2 @ kron_power(x, 2), N3 @ kron_power(x, 3)
MIXED = XU @ np.kron(x, u) + XXU @ np.kron(kron_power(x, 2), u)


def row(*entries):
    cell = np.empty((1, len(entries)), object)
    for place, entry in enumerate(entries):
        cell[0, place] = entry
    return cell


def saved(folder, variables, **options):
    scipy.io.savemat(folder / "plant.mat", variables, **options)
    return folder / "plant.mat"


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"A": A, "B": B}, LINEAR),
        ({"A": A, "B": B, "N": N2, "Q": np.eye(3)}, LINEAR + SQUARE),
        ({"A": csc_array(A), "B": csc_array(B), "N": csc_array(N3)}, LINEAR + CUBE),
        ({"A": A, "B": B, "N": row(EMPTY, csc_array(N2), N3)}, LINEAR + SQUARE + CUBE),
        ({"A": A, "B": B, "N": row(EMPTY, EMPTY, N3).T, "E": csc_array(E)}, np.linalg.solve(E, LINEAR + CUBE)),
        ({"A": A, "B": B, "N2": N2, "N3": N3}, LINEAR + SQUARE + CUBE),
        ({"A": A, "B": B, "Nxx": N2, "Nxu": row(XU, XXU), "Nuu": UU}, LINEAR + SQUARE + MIXED + UU @ np.kron(u, u)),
        ({"A": A, "B": B, "N": row(EMPTY, N2), "N2": N2, "N3": N3, "f": 2, "g": 9.81}, LINEAR + SQUARE + CUBE),
        ({"f": A, "g": B}, LINEAR),
        ({"f": row(A, 0.0, N3).T, "g": row(B, XU, csc_array(XXU))}, LINEAR + CUBE + MIXED),
        ({"plant": {"f": row(A, N2), "g": B, "E": E}}, np.linalg.solve(E, LINEAR + SQUARE)),
    ],
)
def test_layouts(tmp_path, variables, expected, compress):
    assert_close(from_matlab(saved(tmp_path, variables, do_compression=compress)).dynamics(0, x, u), expected)


def test_one_state(tmp_path):
    plant = from_matlab(saved(tmp_path, {"A": 1, "B": 1, "N": row(EMPTY, EMPTY, 5)}), states="level", dt=0.1)
    assert (plant.kron(3).item(), plant.state_labels, plant.dt) == (5, ["level"], 0.1)


@pytest.mark.parametrize(("name", "expected"), [("octave_qqr", [2, 18]), ("octave_ppr", [-8.75, 19.5])])
def test_files_written_by_octave(name, expected):
    plant = from_matlab(Path(__file__).parents[1] / "data" / f"{name}.mat")
    assert plant.dynamics(0, [1, 2], [3]).tolist() == expected


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"M": A}, r"holds \['M'\]"),
        ({"A": A, "B": B, "N": np.ones((3, 5))}, "N has shape"),
        ({"f": row(A, N3), "g": B}, r"f\{2\} has shape"),
        ({"f": row(EMPTY, N2), "g": B}, "no linear part"),
        ({"A": A, "B": B, "N": row(E, N2)}, "degree 1 twice"),
        ({"f": row(A, N2), "g": B, "N": 2 * N2}, "degree 2 twice"),
        ({"A": 1j * A, "B": B}, "complex"),
    ],
)
def test_bad_contents(tmp_path, variables, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_matlab(saved(tmp_path, variables))


@pytest.mark.parametrize(
    "start", [b"MATLAB 7.3 MAT-file", b"# Created by Octave", b"", b"MATLAB 5.0 MAT-file" + 200 * b"?"]
)
def test_other_formats_say_how_to_save_again(tmp_path, start):
    (tmp_path / "plant.mat").write_bytes(start)
    with pytest.raises(ValueError, match="-v7"):
        from_matlab(tmp_path / "plant.mat")


def test_variables_that_look_like_part_of_the_plant_warn(tmp_path):
    with pytest.warns(UserWarning, match=r"also holds \['H', 'M'\], not read"):
        from_matlab(saved(tmp_path, {"A": A, "B": B, "H": N2, "M": E, "Q": E}))
