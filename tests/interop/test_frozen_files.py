"""Files of each kind in versions 2 and 3 of the format. They stand for those that users hold: never rewrite them."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

from pqr_control import load, save
from pqr_control._problem.savable import Savable

DATA = Path(__file__).parents[1] / "data"
# The results of each controller before it was saved.
EXPECTED = {version: json.loads((DATA / f"format{version}" / "expected.json").read_text()) for version in (2, 3)}


@pytest.mark.parametrize("version", EXPECTED)
def test_every_file_is_of_its_version_and_has_its_figures(version):
    paths = list(DATA.glob(f"format{version}/*.pqr"))
    assert {path.stem for path in paths} == set(EXPECTED[version])
    for path in paths:
        with zipfile.ZipFile(path) as archive:
            assert json.loads(archive.read("header.json"))["version"] == version


def test_every_kind_of_part_has_a_sample_and_is_in_the_manual():
    kinds = {kind for kind, part in Savable._kinds.items() if part.__module__.startswith("pqr_control.")}
    headers = "".join(zipfile.Path(path, "header.json").read_text("utf-8") for path in DATA.glob("format3/*.pqr"))
    page = (DATA.parents[1] / "docs" / "reference" / "file-format.md").read_text(encoding="utf-8")
    assert kinds - set(re.findall(r'"kind": *"(\w+)"', headers)) == set()
    assert {kind for kind in kinds if f"`{kind}`" not in page} == set()


def test_version_3_keeps_the_plant_with_its_params():
    plant = load(DATA / "format3" / "traced.pqr").plant
    np.testing.assert_allclose(plant.dynamics(0, [3, 1], [0.5, 2]), [1, 2 * np.sin(3) - 0.3 + 0.5 + 0.4])


@pytest.mark.parametrize(("version", "name"), [(version, name) for version in EXPECTED for name in EXPECTED[version]])
def test_it_opens_computes_the_same_and_can_be_saved_again(version, name, tmp_path):
    expected, opened = EXPECTED[version][name], load(DATA / f"format{version}" / f"{name}.pqr")
    save(opened, tmp_path / "again.pqr")
    for ctrl in opened, load(tmp_path / "again.pqr"):
        inputs, states = 0.4 * np.cos(1 + np.arange(ctrl.ninputs)), 0.1 * np.sin(1 + np.arange(ctrl.nstates))
        t = expected.get("t", 0)
        assert type(ctrl).__name__ == expected["type"]
        np.testing.assert_allclose(ctrl.output(t, states, inputs), expected["output"], rtol=1e-10)
        if expected["update"]:
            np.testing.assert_allclose(ctrl.dynamics(t, states, inputs), expected["update"], rtol=1e-10)
