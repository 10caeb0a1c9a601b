"""A file of each kind in version 2 of the format. Never write them again: they stand for those that users hold."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from pqr_control import load, save

FOLDER = Path(__file__).parents[1] / "data" / "format2"
# What each controller gave before it was saved.
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def test_every_file_is_of_version_2_and_has_its_figures():
    assert {path.stem for path in FOLDER.glob("*.pqr")} == set(EXPECTED)
    for name in EXPECTED:
        with zipfile.ZipFile(FOLDER / f"{name}.pqr") as archive:
            assert json.loads(archive.read("header.json"))["version"] == 2


@pytest.mark.parametrize("name", EXPECTED)
def test_it_opens_computes_the_same_and_can_be_saved_again(name, tmp_path):
    expected, opened = EXPECTED[name], load(FOLDER / f"{name}.pqr")
    save(opened, tmp_path / "again.pqr")
    for ctrl in opened, load(tmp_path / "again.pqr"):
        inputs, states = 0.4 * np.cos(1 + np.arange(ctrl.ninputs)), 0.1 * np.sin(1 + np.arange(ctrl.nstates))
        assert type(ctrl).__name__ == expected["type"]
        np.testing.assert_allclose(ctrl.output(0, states, inputs), expected["output"], rtol=1e-10)
        if expected["update"]:
            np.testing.assert_allclose(ctrl.dynamics(0, states, inputs), expected["update"], rtol=1e-10)
