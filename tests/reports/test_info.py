"""``gridspline info`` describes every kind of grid, and refuses none."""

import json

import numpy as np
import pytest
import xarray as xr
from curved_grids import LAMBERT, bent, on, polar, projected, rotated, unprojected, wrf
from made import globe
from numpy.testing import assert_allclose


def facts(cli, field, flags=""):
    field.to_netcdf("a.nc")
    return json.loads(cli(f"info a.nc --json {flags}").out), cli(f"info a.nc {flags}").out


@pytest.mark.parametrize(
    ("field", "kind", "queries"),
    [
        (globe(), "rectilinear", ["lat", "lon"]),
        (on(bent), "curvilinear", ["j", "i", "lat", "lon"]),
        (rotated(), "rotated", ["rlat", "rlon", "lat", "lon"]),
        (projected(), "projected", ["y", "x", "lat", "lon"]),
        (on(bent).stack(cell=["j", "i"]).reset_index("cell", drop=True), "unstructured", []),
    ],
)
def test_the_kind_of_grid_and_what_can_be_queried(cli, field, kind, queries):
    found, text = facts(cli, field)
    assert (found["grid_kind"], found["queries"]) == (kind, queries)
    assert (kind in text) is (kind != "rectilinear")


def test_the_true_extent(cli):
    field = projected()
    lat, lon = unprojected(LAMBERT, field.y, field.x)
    extent = facts(cli, field)[0]["grids"][0]["extent"]
    assert_allclose([extent["lat"], extent["lon"]], [[x.min(), x.max()] for x in (lat, lon)])
    assert "to 90, lon -180 to 180" in facts(cli, on(polar))[1]


def test_a_moving_nest_is_described(cli):
    found, text = facts(cli, wrf().assign(XLAT=lambda f: f.XLAT + f.Time), "--var T2")
    assert "lat" not in found["queries"]
    assert "XLAT changes along Time" in text


def test_levels_that_can_be_computed(cli):
    attrs = {
        "standard_name": "atmosphere_sigma_coordinate",
        "formula_terms": "sigma: s ps: ps ptop: top",
    }
    field = globe().expand_dims(s=[0.5, 0.9])
    field = field.assign(
        ps=(1e4 * globe().t).assign_attrs(units="Pa"), top=((), 0.0, {"units": "Pa"})
    )
    field.s.attrs = attrs
    found, text = facts(cli, field)
    assert found["levels"] == {"s": ["pressure"]}
    assert "s, lat, lon, pressure" in text


def test_odd_axes(cli):
    coords = {"time": [0.0, 0, 0], "name": ["a", "b"]}
    found, text = facts(cli, xr.Dataset({"f": (("time", "name"), np.ones((3, 2)))}, coords))
    assert [axis["size"] for axis in found["axes"]] == [3, 2]
    assert "all nodes equal" in text
