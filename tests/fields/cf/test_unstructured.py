"""What is not a grid is not interpolated along, but its other axes are."""

import numpy as np
import pytest
import xarray as xr
from made import store
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import GridsplineError
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.options import Options

RANDOM = np.random.default_rng(0)
LAT, LON = RANDOM.uniform(0, 1, (2, 12))
RADIANS = {"units": "radian"}


def listed(dim="n", attrs=None, **others):
    """A field that equals its level, at 12 places."""
    level = ("level", np.arange(4), {"positive": "down"})
    values = np.arange(4.0)[:, None] + np.zeros(12)
    others = {k: (dim, *v) if isinstance(v, list) else v for k, v in others.items()}
    return xr.Dataset({"f": (("level", dim), values, attrs), **others}, {"level": level})


UGRID = {"cf_role": "mesh_topology", "node_coordinates": "a b"}
LISTS = {
    "FVCOM": listed(lat=[LAT], lon=[LON]),
    "with an index": listed(lat=[LAT], lon=[LON], n=[np.arange(1.0, 13)]),
    "ICON": listed(clat=[LAT, RADIANS], clon=[LON, RADIANS]),
    "MPAS": listed(latCell=[LAT, RADIANS], lonCell=[LON, RADIANS]),
    "one row": listed(lat=(("j", "n"), LAT[None]), lon=(("j", "n"), LON[None])),
    "no coordinates": listed("nod2"),
    "flattened": listed(lat=[np.repeat([0.0, 9], 6)], lon=[np.tile(np.arange(0.0, 360, 60), 2)]),
    "CDI": listed(attrs={"CDI_grid_type": "unstructured"}),
    "GRIB": listed(attrs={"GRIB_gridType": "reduced_gg"}),
    "HEALPix": listed(attrs={"grid_mapping": "crs"}, crs=((), 0, {"grid_mapping_name": "healpix"})),
    "UGRID": listed(mesh=((), 0, UGRID), a=[LON], b=[LAT]),
    "gathered": listed(n=[np.arange(12) * 3, {"compress": "lat lon"}]),
    "ragged": listed(count=("station", [5, 7], {"sample_dimension": "n"})),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_list_is_refused_but_its_levels_are_not(name):
    field = LISTS[name]
    dim, word = field.f.dims[1], name if name in ("gathered", "ragged") else "unstructured"
    for wanted in ({"factor": 2}, {"factor": {dim: 2}}, {"to": {"lat": [0.5], "lon": [0.5]}}):
        with pytest.raises(GridsplineError, match=word):
            resample(field, **wanted)
    for points in ({dim: 1.5}, {"lat": 0.5, "lon": 0.5}):
        with pytest.raises(GridsplineError, match=word):
            interpolate(field, points)
    assert_allclose(interpolate(field, {"level": 1.5}, var="f").f, 1.5)
    assert_allclose(resample(field, factor={"level": 2}).f[:, 0], np.arange(7) / 2)


def test_info_describes_a_mesh(cli):
    store("a.nc", LISTS["ICON"])
    assert "unstructured" in cli("info a.nc").out


def test_points_may_pick_the_entries_of_a_list():
    c = Grid(LISTS["FVCOM"], Options()).coordinate("n", at_points=True)
    assert_allclose(c.place(np.array([0.0, 11, np.nan])), [0, 11, np.nan])
    with pytest.raises(GridsplineError, match="unstructured"):
        c.place(np.array([3, 3.5]))


@pytest.mark.parametrize(
    "field",
    [
        listed(lat=[LAT], lon=[LON], n=[np.arange(12.0), {"units": "km"}]),
        listed(lat=[np.linspace(0, 9, 12)], lon=[np.linspace(350, 370, 12) % 360]),
        listed("lon", {"GRIB_gridType": "reduced_gg"}, lon=[np.arange(12.0)]),
    ],
    ids=["a track by distance", "a section", "a mark left by remapping"],
)
def test_lines_are_axes(field):
    assert resample(field, factor={field.f.dims[1]: 2}).f.shape == (4, 23)
