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


QQR, PPR = {"A": A, "B": B, "N2": N2}, {"f": row(A, N2), "g": B}
BYSTANDERS = {
    "number": 16.0,
    "integer": np.int8(-128),
    "logical": True,
    "complex": 2j,
    "empty": EMPTY,
    "text": "abc",
    "texts": row("abc", "de"),
    "no cells": np.empty((0, 0), object),
    "nested cells": row(row(1.0, "a"), -2.0),
    "struct": {"tolerance": 1e-6, "name": "run"},
    "structs": np.zeros((3, 9), [("a", float)]),
    "object": scipy.io.matlab.MatlabObject(np.ones((1, 1), [("number", float)]), "figure"),
    "times": np.linspace(0, 1, 11),
    "sparse": csc_array([[-4.0]]),
}


@pytest.mark.parametrize("plant", [QQR, PPR], ids=["QQR", "PPR"])
@pytest.mark.parametrize("kind", BYSTANDERS)
def test_bystanders_under_our_names_are_passed_over(tmp_path, plant, kind):
    names = {"A", "B", "N", "N2", "N3", "Nxx", "Nxu", "Nux", "Nuu", "f", "g", "M", "E", "options"}
    if kind in ("number", "logical"):
        names.remove("E")  # It could scale the mass, and is reported.
    workspace = dict.fromkeys(names, BYSTANDERS[kind]) | plant
    assert_close(from_matlab(saved(tmp_path, workspace)).dynamics(0, x, u), LINEAR + SQUARE)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (QQR | {"E": [[-1.0], [-2], [-3]]}, LINEAR + SQUARE),
        (QQR | {"E": E, "options": {"E": EMPTY}}, np.linalg.solve(E, LINEAR + SQUARE)),
        (QQR | {"E": E, "M": csc_array(E), "H": N2}, np.linalg.solve(E, LINEAR + SQUARE)),
        (QQR | {"N": row(EMPTY, csc_array(N2[:, [0, 3, 6, 1, 4, 7, 2, 5, 8]]))}, LINEAR + SQUARE),
        (QQR | {"Nux": XU}, LINEAR + SQUARE + XU @ np.kron(u, x)),
        (QQR | {"Nux": row(EMPTY, XXU)}, LINEAR + SQUARE + XXU @ np.kron(u, np.kron(x, x))),
        (PPR | QQR, LINEAR + SQUARE),
        ({"f": A, "g": B, "A": 0.2, "B": 3.0}, LINEAR),
        ({"plant": PPR, "n": 3, "settings": {"tolerance": 1e-3}}, LINEAR + SQUARE),
        ({"run": {"plant": QQR}, "f": 50.0, "g": 9.81}, LINEAR + SQUARE),
    ],
)
def test_workspaces(tmp_path, variables, expected):
    assert_close(from_matlab(saved(tmp_path, variables)).dynamics(0, x, u), expected)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"N": B + 1}, "'N'"),
        ({"N": np.ones((3, 50))}, "'N'"),
        ({"N": row(E, 2 * E)}, "'N'"),
        ({"N3": N3.T}, "'N3'"),
        ({"N3": N3.reshape(3, 3, 3, 3)}, "'N3'"),
        ({"Nxxu": XXU}, "'Nxxu'"),
        ({"bilinear": XU}, "'bilinear'"),
        ({"terms": row(EMPTY, EMPTY, N3)}, "'terms'"),
        ({"f": row(A, N2, N3)}, "'f'"),
        ({"E": 2.0}, "'E'"),
        ({"E": [[1.0], [2], [3]]}, "'E'"),
        ({"E": np.eye(4)}, "'E'"),
        ({"E": row(E)}, "'E'"),
        ({"E": np.diag([1j, -1j, 2])}, "'E'"),
        ({"opts": {"E": E}}, "'opts.E'"),
        ({"Ts": 0.1}, "Ts, not read.*dt="),
        ({"old": {"A": 2 * A, "B": B}}, "two plants|'old.A'"),
    ],
)
def test_what_could_be_part_of_the_plant_is_reported(tmp_path, extra, message):
    with pytest.warns(UserWarning, match=message):
        plant = from_matlab(saved(tmp_path, QQR | extra))
    assert_close(plant.dynamics(0, x, u), LINEAR + SQUARE)


def test_a_matrix_of_eigenvalues_is_not_a_mass(tmp_path):
    symmetric = A + A.T
    with pytest.warns(UserWarning, match="'E'"):
        plant = from_matlab(saved(tmp_path, {"A": symmetric, "B": B, "E": np.diag(np.linalg.eigvalsh(symmetric))}))
    assert plant.mass is None


def test_terms_that_may_not_belong_are_added_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="QQR's N beside PPR's"):
        plant = from_matlab(saved(tmp_path, PPR | {"N": N3}))
    assert_close(plant.dynamics(0, x, u), LINEAR + SQUARE + CUBE)
    with pytest.warns(UserWarning, match="both u ⊗ x and x ⊗ u"):
        plant = from_matlab(saved(tmp_path, {"A": A, "B": B, "Nxu": XU, "Nux": XU}))
    assert_close(plant.dynamics(0, x, u), LINEAR + XU @ (np.kron(x, u) + np.kron(u, x)))


def test_a_plant_in_each_of_two_structs_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"structs \['full', 'reduced'\]"):
        from_matlab(saved(tmp_path, {"full": QQR, "reduced": PPR}))


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.int64, np.float32, bool])
def test_numeric_classes(tmp_path, kind):
    matrices = {"A": [[0, 1], [1, 0]], "B": [0, 1], "N": [[0, 0, 0, 0], [0, 1, 1, 0]], "E": [[1, 0], [1, 1]]}
    plant = from_matlab(saved(tmp_path, {name: np.array(matrix, kind) for name, matrix in matrices.items()}))
    assert_close(plant.dynamics(0, [200, 300], [5]), [300, 200 + 5 + 120_000 - 300])
