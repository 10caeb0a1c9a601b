import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import RandomProblem, assert_close, lorenz, tanks

from pqr_control import GuardedController, PolynomialSystem, closed_loop_response, from_nlsys, limit, load, pqr, save

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1.pqr"


def test_format_1_still_opens():
    """Never write this file again: it stands for those that users hold."""
    ctrl = load(FORMAT_1)
    assert type(ctrl) is GuardedController and (ctrl.name, ctrl.degree, ctrl.dt) == ("level control", 3, 0)
    assert (ctrl.input_labels, ctrl.output_labels, ctrl.state_labels) == (["upper", "lower"], ["flow"], ["z[0]"])
    assert (ctrl.xeq.tolist(), ctrl.ueq.tolist(), ctrl.limits.tolist()) == ([4, 9], [0.6], [[0], [np.inf]])
    assert_close(ctrl([[3, 4.5, 9], [8, 9, 9], [0, -1, 0]]), [[2.1164274238953635, 0.23026904446995278, 0.0]], 1e-12)
    assert closed_loop_response(ctrl, 200, [3, 8]).cost == pytest.approx(217.5971064, rel=1e-7)


def names(system):
    return system.name, system.dt, type(system.dt), system.input_labels, system.output_labels, system.state_labels


@pytest.mark.parametrize("dt", [0, None, True, 0.1])
def test_plants(tmp_path, dt):
    plant = RandomProblem.draw(0, 2, 2, dt).system
    plant.update_names(name="größe", states=['"a"', "b\n"])
    save(plant, tmp_path / "plant")
    loaded = load(tmp_path / "plant")
    assert names(loaded) == names(plant) and np.array_equal(loaded.mass, plant.mass)
    assert np.array_equal(loaded.dynamics(0, [1, 2], [3, 4]), plant.dynamics(0, [1, 2], [3, 4]))


def test_operating_points(tmp_path):
    model = from_nlsys(tanks(), [4, 9], 0.6, degree=3)
    save(model, tmp_path / "model.pqr")
    for ctrl in pqr(load(tmp_path / "model.pqr"), 1, 1), limit(pqr(model, 1, 1), -1, 1).absolute():
        save(ctrl, tmp_path / "ctrl.pqr")
        loaded = load(str(tmp_path / "ctrl.pqr"))
        assert names(loaded) == names(ctrl) and loaded.absolute().input_labels == ["upper", "lower"]
        assert np.array_equal(loaded.absolute()([4.3, 8.9]), ctrl.absolute()([4.3, 8.9]))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("disk full")

    save(lorenz(1), tmp_path / "ctrl.pqr")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        save(lorenz(2), tmp_path / "ctrl.pqr")
    assert load(tmp_path / "ctrl.pqr").degree == 1 and os.listdir(tmp_path) == ["ctrl.pqr"]


def test_truncated_and_corrupted_files(tmp_path):
    whole, path, x = FORMAT_1.read_bytes(), tmp_path / "cut.pqr", [3, 8, 0]
    expected, refused = load(FORMAT_1)(x), 0
    for place in range(0, len(whole), 97):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="truncated"):
            load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert np.array_equal(load(path)(x), expected)  # Some bytes of a ZIP mean nothing.
        except ValueError:
            refused += 1
    assert refused > len(whole) / 97 / 2


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_no_flipped_bit_in_the_directory_hides_a_member(tmp_path):
    path, copy = tmp_path / "ctrl.pqr", tmp_path / "copy.pqr"
    save(limit(pqr(PolynomialSystem(1, 1, {2: 1}, mass=2), 1, 1, degree=3), -1, 2), path)
    whole, expected = path.read_bytes(), members(path)
    # Each entry of the directory is 46 bytes and a name. Its lengths are at 28 to 33.
    names = [whole.rindex(name.encode()) for name in ("block/inner/law/2.npy", "value/4.npy", "mass/1/rows.npy")]
    places = [start + offset for start in names for offset in (*range(-18, -12), *range(9))]
    for place in [*places, *range(len(whole) - 22, len(whole))]:
        for bit in range(8):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << bit]) + whole[place + 1 :])
            try:
                loaded = load(path)
            except ValueError:
                continue
            save(loaded, copy)
            assert members(copy) == expected, (place, bit)


def test_a_file_that_another_tool_gave_a_comment_still_opens(tmp_path):
    path = tmp_path / "ctrl.pqr"
    path.write_bytes(FORMAT_1.read_bytes())
    with zipfile.ZipFile(path, "a") as archive:
        archive.comment = b"approved"
    assert load(path).limits.tolist() == [[0], [np.inf]]


def test_foreign_files(tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps(lorenz(1)))
    np.savez(tmp_path / "arrays.npz", K=np.eye(2))
    for name in "pickle", "arrays.npz":
        with pytest.raises(ValueError, match="not a file saved by pqr_control"):
            load(tmp_path / name)


def header_with(section, **changes):
    header = json.loads(zipfile.ZipFile(FORMAT_1).read("header.json"))
    (header[section] if section else header).update(changes)
    return json.dumps(header)


def declared(descr, *shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue()


@pytest.mark.parametrize(
    ("member", "content", "message"),
    [
        ("header.json", header_with(None, version=4), "newer.*upgrade"),
        ("header.json", header_with("system", states=10**12), "list of names"),
        ("header.json", header_with("controller", degree=10**9), "degree must be"),
        ("map.npy", declared("<f8", 10**12, 3), "holds 0 bytes"),
        ("K.npy", declared("<f8", 10**6, 10**6), "K declares"),
        ("K.npy", declared("|O", 1, 3), "K declares object"),
        ("law/99999.npy", b"", "degree of law"),
        ("law/9.npy", b"", "unexpected members"),
    ],
    ids=range(8),
)
def test_newer_and_absurd_files(tmp_path, member, content, message):
    with zipfile.ZipFile(FORMAT_1) as source, zipfile.ZipFile(tmp_path / "odd.pqr", "w") as target:
        for name in {*source.namelist(), member}:
            target.writestr(name, content if name == member else source.read(name))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "odd.pqr")
