"""Fixtures for all tests."""

import math
import shutil

import pytest
from hypothesis import settings
from program import ROOT, invoke

from gridspline_cli.engine import handover

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def _hand_over_after(monkeypatch, seconds):
    monkeypatch.setattr(handover, "START_SECONDS", seconds)
    monkeypatch.setattr(handover, "LOAD_SECONDS", seconds)


@pytest.fixture(autouse=True)
def numpy_path(monkeypatch):
    """Unless a test asks for `path`, what ran before it must not decide which path it takes."""
    _hand_over_after(monkeypatch, math.inf)


@pytest.fixture(params=["numpy", "compiled"])
def path(request, monkeypatch, numpy_path):
    """Run a test on NumPy, and again on the compiled kernels."""
    if request.param == "compiled":
        _hand_over_after(monkeypatch, 0)
    monkeypatch.setattr(handover, "_failures", {})
    yield request.param
    assert not handover._failures  # or NumPy would have done the work unseen


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run ``gridspline`` in an empty folder that holds the sample data."""
    for name in ("globe.nc", "curved.nc", "levels.nc", "cube.npy", "stations.csv"):
        shutil.copy(ROOT / "sample_data" / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return invoke
