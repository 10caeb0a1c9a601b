import sys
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


def saved_as_7_3(folder, variables):
    """The HDF5 layout that MATLAB uses, written without the library that reads it."""
    pytest.importorskip("matio")
    h5py = pytest.importorskip("h5py")

    def write(group, name, value):
        if isinstance(value, dict) or callable(value):
            node, kind = group.create_group(name), "function_handle" if callable(value) else "struct"
            for field, entry in ({"matlabroot": "/"} if callable(value) else value).items():
                write(node, field, entry)
            if callable(value):
                node.attrs["MATLAB_object_decode"] = np.int32(1)
        elif isinstance(value, csc_array):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"], node["jc"] = np.uint64(value.shape[0]), value.indptr.astype(np.uint64)
            if value.nnz:
                node["data"], node["ir"] = value.data, value.indices.astype(np.uint64)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], np.uint16)), "char"
            node.attrs["MATLAB_int_decode"] = np.int32(2)
        elif value is None or not np.size(value):  # None is a cell that was never assigned.
            node = group.create_dataset(name, data=np.zeros(2, np.uint64))
            node.attrs["MATLAB_empty"], kind = np.uint8(1), "canonical empty" if value is None else "double"
        elif np.asarray(value).dtype == object:
            cells = file.require_group("#refs#").create_group(str(len(file["#refs#"])))
            links = [write(cells, str(place), entry).ref for place, entry in enumerate(value.T.flat)]
            links = np.array(links, h5py.ref_dtype).reshape(value.T.shape)
            node, kind = group.create_dataset(name, data=links), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T.astype(float)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(folder / "plant.mat", "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(folder / "plant.mat", "r+b") as header:
        header.write(VERSION_7_3)
    return folder / "plant.mat"


VERSION_7_3 = b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM"
WRITERS = {"6": saved, "7": lambda *given: saved(*given, do_compression=True), "7.3": saved_as_7_3}


@pytest.mark.parametrize("version", WRITERS)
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
def test_layouts(tmp_path, variables, expected, version):
    assert_close(from_matlab(WRITERS[version](tmp_path, variables)).dynamics(0, x, u), expected)


@pytest.mark.parametrize("version", WRITERS)
def test_rows_and_columns_are_told_apart(tmp_path, version):
    one_input = from_matlab(WRITERS[version](tmp_path, {"f": row(A), "g": row(B[:, :1])}))
    assert_close(one_input.B, B[:, :1])
    one_state = from_matlab(WRITERS[version](tmp_path, {"A": 2, "B": [[3, 4]], "N": row(EMPTY, EMPTY, 5)}))
    assert one_state.dynamics(0, [2], [1, 10]).tolist() == [4 + 43 + 40]


def test_a_workspace_of_version_7_3(tmp_path):
    others = {"title": "run", "rhs": abs, "Nuu": csc_array((3, 4)), "options": {"E": EMPTY, "notes": row("a", None)}}
    workspace = {"A": A, "B": B, "N": row(None, None, csc_array(N3))} | others
    assert_close(from_matlab(saved_as_7_3(tmp_path, workspace)).dynamics(0, x, u), LINEAR + CUBE)
    with pytest.warns(UserWarning, match=r"also holds \['E'\]"):
        from_matlab(saved_as_7_3(tmp_path, workspace | {"E": abs}))


def test_a_damaged_file_of_version_7_3(tmp_path):
    beyond = csc_array(([1.0], [7], [0, 1, 1, 1]), shape=(3, 3))
    path = saved_as_7_3(tmp_path, {"A": beyond, "B": B})
    for contents in path.read_bytes(), path.read_bytes()[:900]:
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="not a readable MAT-file"):
            from_matlab(path)


def test_version_7_3_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    (tmp_path / "plant.mat").write_bytes(VERSION_7_3)
    with pytest.raises(ImportError, match=r"'matlab' extra.*pip install mat-io"):
        from_matlab(tmp_path / "plant.mat")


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
        ({"A": A, "B": B, "N2": N2, "N3": N3.T}, "N3 has shape"),
        ({"A": A, "B": B, "N": N3.T}, "N has shape"),
        ({"A": A, "B": B, "N2": N2, "N3": N3.reshape(3, 3, 3, 3)}, "N3 has shape"),
        ({"A": A, "B": B, "N2": N2, "Nxu": row(XU.T)}, r"Nxu\{1\} has shape"),
        ({"A": np.diag([3, 2, 1]), "B": B, "E": np.diag([1, 2, 3])}, "options.E"),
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


@pytest.mark.parametrize("symmetric", [A + A.T, np.diag([-1.0, -2, -3])])
def test_a_matrix_of_eigenvalues_is_not_a_mass(tmp_path, symmetric):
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
