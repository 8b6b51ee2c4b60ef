"""The weights of a target grid take bounded memory, however wide it is and however often used."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gridspline_cli import resample
from gridspline_cli.planning.stages import on_grid

X = np.arange(12.0)


def cubic(x):
    return (x - 2) * (x - 5) * (x - 11)


def rows(count):
    values = np.outer([1, -2], cubic(X))
    return xr.Dataset({f"v{k}": (("row", "x"), values) for k in range(count)}, {"x": X})


def spare_bytes(dataset, size):
    """The peak memory of resampling, beyond that of the results."""
    tracemalloc.start()
    try:
        result = resample(dataset, size={"x": size}, memory="16MB", threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(result.v0, np.outer([1, -2], cubic(result.x.values)), atol=1e-11)
    return peak - result.nbytes


@pytest.fixture(autouse=True)
def imported():
    resample(rows(1), size={"x": 20})


def test_a_variable_lets_go_of_its_weights():
    # One variable's weights are made while those of the one before are still in use.
    assert spare_bytes(rows(12), 20_000) < 1.5 * spare_bytes(rows(2), 20_000)


def test_a_wide_target_takes_less_than_its_weights_would(monkeypatch):
    monkeypatch.setattr(on_grid, "_FREE_BYTES", 1 << 20)
    assert spare_bytes(rows(1), 500_000) < 64 * 500_000
