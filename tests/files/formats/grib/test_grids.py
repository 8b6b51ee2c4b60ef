"""Each kind of GRIB grid, against the latitudes and longitudes that ecCodes gives its nodes."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from made_grib import REGION, angular, message, write
from numpy.testing import assert_allclose

from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.projection import Projection
from gridspline_cli.files.inputs.field import open_file


def projected(grid_type, lat, lon, **keys):
    first = {"latitudeOfFirstGridPointInDegrees": lat, "longitudeOfFirstGridPointInDegrees": lon}
    return {"gridType": grid_type, "Nx": 8, "Ny": 7, "jScansPositively": 1, **first, **keys}


STEPS = {"DxInMetres": 90000, "DyInMetres": 70000}
CONE = {"Latin1InDegrees": 30, "Latin2InDegrees": 60, "LoVInDegrees": 265, **STEPS}
LAMBERT = projected("lambert", 35, 250, **CONE)
POLAR = {"orientationOfTheGridInDegrees": 250, **STEPS}
POLE = {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}
MERCATOR = {"LaDInDegrees": 20, "DiInMetres": 90000, "DjInMetres": 70000}
EQUAL_AREA = {"standardParallelInDegrees": 52, "centralLongitudeInDegrees": 10, **STEPS}
GRIDS = {
    "regular": REGION,
    "northward": angular((-3.0, 3.0, 7), (170.0, 184.0, 8)),
    "gaussian": {"gridType": "regular_gg", "N": 16} | angular((58.143, 41.532, 4), (0.0, 7.0, 8)),
    "rotated": {"gridType": "rotated_ll", **POLE} | angular((-3.0, 3.0, 7), (356.0, 3.0, 8)),
    "lambert": LAMBERT,
    "north_polar": projected("polar_stereographic", 60, 220, **POLAR),
}
GRIDS_OF_EDITION_2 = {
    "oblate": {"shapeOfTheEarth": 5} | LAMBERT | {"LaDInDegrees": 30},
    "south_polar": projected(
        "polar_stereographic", -60, 220, projectionCentreFlag=128, LaDInDegrees=-71, **POLAR
    ),
    "mercator": projected("mercator", 10, 177, **MERCATOR),
    "equal_area": projected("lambert_azimuthal_equal_area", 45, 5, **EQUAL_AREA),
}


def places(dataset):
    """The true latitudes and longitudes of a field's nodes."""
    dims = dataset.t.dims
    y, x = np.meshgrid(*(dataset[dim].values for dim in dims), indexing="ij")
    if "crs" not in dataset:
        return y, x
    units = tuple(dataset[dim].units for dim in dims)
    return Projection(GridMapping(dims, "crs", dataset.crs.attrs), units).inverse(y, x)


def probe(lat, lon):
    return lat + 50 * np.sin(np.radians(lon)) + 40 * np.cos(np.radians(lon))


@pytest.mark.parametrize(
    ("edition", "name"), [*product((1, 2), GRIDS), *product([2], GRIDS_OF_EDITION_2)]
)
def test_nodes_lie_where_eccodes_puts_them(cli, edition, name):
    grid = (GRIDS | GRIDS_OF_EDITION_2)[name]
    write("a", message(probe, grid, f"regular_ll_sfc_grib{edition}", paramId=130))
    dataset = open_file(Path("a"), None, ())
    assert_allclose(dataset.t, probe(*places(dataset)), atol=2e-5)


@pytest.mark.parametrize("grid", [REGION, LAMBERT], ids=["regular", "lambert"])
@pytest.mark.parametrize(
    ("flip_x", "flip_y", "by_column", "zigzag"), [*product((0, 1), repeat=4)][1::3]
)
def test_scanning_modes(cli, grid, flip_x, flip_y, by_column, zigzag):
    write("plain", message(probe, grid, paramId=130))
    plain = open_file(Path("plain"), None, ())
    order = (slice(None, None, -1 if flip_y else 1), slice(None, None, -1 if flip_x else 1))
    lat, lon = (angles[order] for angles in places(plain))
    keys = {
        "iScansNegatively": flip_x,
        "jScansPositively": grid["jScansPositively"] ^ flip_y,
        "jPointsAreConsecutive": by_column,
        "alternativeRowScanning": zigzag,
    }
    for end, corner in (("First", 0), ("Last", -1))[: 2 if grid is REGION else 1]:
        keys[f"latitudeOf{end}GridPointInDegrees"] = lat[corner, corner]
        keys[f"longitudeOf{end}GridPointInDegrees"] = lon[corner, corner] % 360
    stored = probe(lat, lon).T.copy() if by_column else probe(lat, lon)
    if zigzag:
        stored[1::2] = stored[1::2, ::-1]
    write("other", message(stored, grid | keys, paramId=130))
    other = open_file(Path("other"), None, ())
    assert_allclose(other.t, probe(*places(other)), atol=2e-5)


@pytest.mark.parametrize(
    ("sample", "kind"),
    [("reduced_gg_pl_32_grib2", "reduced Gaussian"), ("sh_pl_grib1", "spectral")],
)
def test_other_grids_are_refused_by_name(cli, sample, kind):
    write("a", message(None, {}, sample, paramId=130))
    assert kind in cli("info a", 1).err
    write("b", Path("a").read_bytes(), message(5, paramId=134))
    result = cli("interpolate b --at lat=47,lon=0")
    assert result.numbers("sp") == pytest.approx([5])
    assert kind in result.err
