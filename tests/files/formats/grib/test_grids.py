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
    [("reduced_rotated_gg_pl_32_grib2", "rotated reduced"), ("sh_pl_grib1", "spectral")],
)
def test_other_grids_are_refused_by_name(cli, sample, kind):
    write("a", message(None, {}, sample, paramId=130))
    assert kind in cli("info a", 1).err
    write("b", Path("a").read_bytes(), message(5, paramId=134))
    result = cli("interpolate b --at lat=47,lon=0")
    assert result.numbers("sp") == pytest.approx([5])
    assert kind in result.err


@pytest.mark.parametrize("name", ["regular", "gaussian", "rotated", "lambert", "north_polar"])
def test_equal_nodes_are_one_grid_in_either_edition(cli, name):
    earth = {} if "Nx" in GRIDS[name] else {"shapeOfTheEarth": 6}
    sixty = {"LaDInDegrees": 60} if name == "north_polar" else {}
    old = message(1, GRIDS[name], "regular_ll_sfc_grib1", paramId=134)
    write("a", old, message(2, {"shapeOfTheEarth": 0} | GRIDS[name] | earth | sixty, paramId=130))
    dataset = open_file(Path("a"), None, ())
    assert dataset.sp.dims == dataset.t.dims


def test_rounding_and_the_order_of_rows_make_no_other_grid_but_a_shift_does(cli):
    lon = (0.0, 1.96875, 8)
    old = message(probe, angular((44.0, 50.0, 7), lon), "regular_ll_sfc_grib1", paramId=134)
    new = message(probe, angular((50.0, 44.0, 7), lon), paramId=130)
    write("a", old, new, message(1, angular((50.002, 44.002, 7), lon), paramId=167))
    dataset = open_file(Path("a"), None, ())
    assert dataset.longitude[-1] == 1.96875
    assert_allclose(dataset.sp, dataset.t, atol=2e-3)
    assert dataset.sp.dims == dataset.t.dims != dataset.t2m.dims


@pytest.mark.parametrize("name", ["rotated", "lambert", "north_polar", "equal_area"])
@pytest.mark.parametrize("flags", [48, 56])
def test_components_along_the_grid_are_known_on_every_grid(cli, name, flags):
    grid = (GRIDS | GRIDS_OF_EDITION_2)[name] | {"resolutionAndComponentFlags": flags}
    current = {"discipline": 10, "parameterCategory": 1, "parameterNumber": 2}
    others = (message(1, grid, paramId=parameter) for parameter in (130, 131))
    write("a", *others, message(1, grid, **current))
    dataset = open_file(Path("a"), None, ())
    lat, lon = (angles[3, 3] for angles in places(dataset))
    told = cli(f"interpolate a --at lat={lat},lon={lon}").err
    assert (f"warning: u, {list(dataset)[2]}: these components" in told) == (flags == 56)
    assert dataset.u.standard_name == ("x_wind" if flags == 56 else "eastward_wind")


def test_a_mercator_grid_is_turned_only_if_its_corners_say_so(cli):
    write("a", message(1, GRIDS_OF_EDITION_2["mercator"], paramId=130))
    lat, lon = (angles[-1, -1] for angles in places(open_file(Path("a"), None, ())))
    for name, angle, shift in (("upright", 295, 0), ("turned", 10, 1)):
        keys = {
            "orientationOfTheGridInDegrees": angle,
            "latitudeOfLastGridPointInDegrees": lat + shift,
            "longitudeOfLastGridPointInDegrees": lon % 360,
        }
        write(name, message(1, GRIDS_OF_EDITION_2["mercator"] | keys, paramId=130))
    assert open_file(Path("upright"), None, ()).latitude[-1] == pytest.approx(lat)
    assert "turned mercator" in cli("info turned", 1).err
