import pytest

from pqr_control._optimal import training
from pqr_control._synthesis import refine as refine_module


@pytest.fixture
def little_effort(monkeypatch):
    """These plants are small, and the benchmarks measure what the full effort gives."""
    monkeypatch.setattr(refine_module, "FULL_EFFORT", training.Effort(24, 40, 8, 150, 100, 2, 30))
    monkeypatch.setattr(refine_module, "LIGHT_EFFORT", training.Effort(5, 5, 2, 30, 20, 1, 5))
