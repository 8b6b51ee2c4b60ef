"""CF's ragged arrays as tables of points."""

import numpy as np
import pytest
import xarray as xr
from made import store
from numpy.testing import assert_allclose

SINCE = {"units": "days since 2001-01-01"}
STATIONS = {"lat": ("station", [1.0, 2, 3]), "name": ("station", ["a", "b", "c"])}
COUNTS, INDICES = {"sample_dimension": "obs"}, {"instance_dimension": "station"}


@pytest.fixture
def at(cli):
    """Interpolate 100 lat + days at the points of a dataset."""
    nodes = np.arange(6.0)
    coords = {"lat": nodes, "time": ("time", nodes, SINCE)}
    store("field.nc", xr.Dataset({"f": (("lat", "time"), 100 * nodes[:, None] + nodes)}, coords))

    def at(variables, code=0):
        store("p.nc", xr.Dataset(STATIONS | variables))
        return cli("interpolate field.nc --points p.nc --memory 1kB", code)

    return at


def test_contiguous(at):
    days = np.linspace(0, 5, 100)
    result = at({"time": ("obs", days, SINCE), "size": ("station", [70, 0, 29], COUNTS)})
    assert_allclose(result.numbers("f"), days + np.repeat([100, 300, np.nan], [70, 29, 1]))
    assert result.texts("name") == ["a"] * 70 + ["c"] * 29 + [""]


def test_indexed(at):
    index = ("obs", [2, 0, -9, 2], {**INDICES, "missing_value": -9})
    result = at({"time": ("obs", [0.5, 1, 2, 3], SINCE), "index": index})
    assert_allclose(result.numbers("f"), [300.5, 101, np.nan, 303])


def test_profiles_at_stations(at):
    profiles = {"index": ("profile", [2, 0], INDICES), "size": ("profile", [1, 2], COUNTS)}
    result = at(profiles | {"time": ("obs", [1.0, 2, 3], SINCE)})
    assert_allclose(result.numbers("f"), [301, 102, 103])
    result = at(profiles | {"time": ("profile", [1.0, 2], SINCE), "z": ("obs", [1.0, 2, 3])})
    assert_allclose(result.numbers("f"), [301, 102])


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (("station", [1, 1, 1], COUNTS), "more than the 2 elements"),
        (("obs", [1, 3], INDICES), "must be from 0 to 2"),
        (("station", [1, 1, 0], {"sample_dimension": "gone"}), "along gone"),
    ],
)
def test_links_that_do_not_hold(at, link, message):
    assert message in at({"time": ("obs", [1.0, 2], SINCE), "link": link}, 1).err
