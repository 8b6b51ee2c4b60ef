"""Where a file leaves its places in doubt, the choice is told or the request is refused."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from curved_grids import EAST, NORTH, bent, curvilinear, geolocation, on
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.unstructured import holds_elements

DIMS, POINT = ("j", "i"), {"lat": 30.0, "lon": 178.0}


def places(dj=0.0, di=0.0):
    return bent(*np.ix_((np.arange(20) + dj) / 19, (np.arange(24) + di) / 23))


def with_pairs(pairs):
    """A dataset with a pair of coordinates, of these names, at each of these offsets."""
    field = xr.Dataset()
    for (lat, lon), offsets in pairs.items():
        field[lat], field[lon] = (
            (DIMS, places(*offsets)[0], NORTH),
            (DIMS, places(*offsets)[1], EAST),
        )
    return field


def test_nemos_variables_lie_at_the_points_that_their_names_give(caplog):
    points = {"f": (0.5, 0.5), "t": (0, 0), "u": (0, 0.5), "v": (0.5, 0)}
    field = with_pairs({(f"gphi{p}", f"glam{p}"): offsets for p, offsets in points.items()})
    for name, point in {"e1f": "f", "e2t": "t", "e1u": "u", "e2v": "v"}.items():
        field[name] = DIMS, places(*points[point])[0]
    assert_allclose(interpolate(field, POINT).to_dataarray(), 30, atol=1e-6)
    assert not caplog.text


@pytest.mark.parametrize(
    ("attrs", "offset", "is_told"),
    [({"grid_loc": "3221"}, 0.5, False), ({"grid_loc": "2110"}, 0, False), ({}, 0, True)],
)
def test_two_pairs_are_told_apart_or_the_centres_are_taken_aloud(attrs, offset, is_told, caplog):
    field = with_pairs({("ULAT", "ULONG"): (0.5, 0.5), ("TLAT", "TLONG"): (0, 0)})
    field["v"] = DIMS, places(offset, offset)[0], attrs | {"coordinates": "ULAT ULONG TLAT TLONG"}
    assert_allclose(interpolate(field, POINT).v, 30, atol=1e-6)
    assert ("TLAT and TLONG are taken" in caplog.text) == is_told


def test_a_copy_of_the_coordinates_is_no_rival(caplog):
    field = on(bent)
    field["nav_lat"], field["nav_lon"] = (
        field.lat.astype("f4"),
        field.lon.copy(data=field.lon % 360),
    )
    interpolate(field.reset_coords(), POINT)
    assert not caplog.text


def ocean(long_name="latitude", **attrs):
    y, x = np.arange(60.0, 80), np.arange(0.0, 360, 20)
    coords = {"lat": ("lat", y, NORTH | {"long_name": long_name}), "lon": ("lon", x, EAST)}
    return xr.Dataset({"t": (("lat", "lon"), y[:, None] + 0 * x, attrs)}, coords)


@pytest.mark.parametrize("field", [ocean("Nominal latitude"), ocean(coordinates="geolat_t")])
def test_nominal_axes_without_true_ones_get_a_warning_at_true_places(field, caplog):
    resample(field, factor=2)
    resample(field, like=field)
    interpolate(ocean(), {"lat": 70, "lon": 9})
    assert not caplog.text
    interpolate(field, {"lat": 70, "lon": 9})
    resample(field, to={"lat": [70, 71]})
    resample(field, like="r36x180")
    assert caplog.text.count("only nominal") == 3


def test_size_spans_the_true_coordinates_beside_nominal_axes():
    field = ocean()
    lon, lat = np.meshgrid(field.lon, field.lat)
    lat = lat - (lat - 60) * np.sin(np.radians(lon)) ** 2 / 5
    field = field.assign_coords(TLAT=(field.t.dims, lat, NORTH), TLONG=(field.t.dims, lon, EAST))
    result = resample(
        field.assign(t=(field.t.dims, lat)), size={"lat": 6, "lon": 7}, method="linear"
    )
    assert result.t.shape == (6, 7)
    assert np.nanmax(abs(result.t - result.lat)) < 0.5
    assert "TLAT" not in result.variables


@pytest.mark.parametrize("p", [3, 4, 8])
def test_elements_are_refused(p):
    lat, lon = bent(*np.ix_(*[np.linspace(0, 1, 4 * p)] * 2))
    rows = [a.reshape(4, p, 4, p).swapaxes(1, 2).reshape(16, p * p) for a in (lat, lon)]
    for field in (curvilinear(*rows), curvilinear(*(a.T for a in rows))):
        with pytest.raises(DataError, match="spectral-element"):
            interpolate(field, POINT)


def test_grids_with_a_square_number_of_nodes_are_no_elements():
    j, i = np.mgrid[:100, :16].astype(float)
    overlapping_scans = j // 10 * 6 + j % 10, i
    ring = 60 + i, 3.6 * j
    for lat, lon in (overlapping_scans, ring, bent(j / 99, i / 15)):
        assert not holds_elements(lat, lon, True)


def test_a_grid_of_several_faces_is_not_called_a_nest():
    field = xr.concat(
        [on(bent), on(bent).pipe(lambda f: f.assign_coords(lat=-f.lat))],
        "nf",
        coords="all",
        compat="equals",
    )
    with pytest.raises(DataError, match="cubed sphere's faces"):
        interpolate(field, POINT)


def test_indices_do_not_pass_for_degrees_between_tie_points():
    field = xr.Dataset({"t": (("lat", "lon"), np.eye(9), {"coordinate_interpolation": "a: b: c"})})
    with pytest.raises(DataError, match="tie points"):
        interpolate(field, {"lat": 3, "lon": 3})
    with pytest.raises(DataError, match="tie points"):
        resample(field, like="global_10")


@pytest.mark.parametrize("groups", [["navigation"], ["navigation", "corrected"]])
def test_a_swath_finds_its_places_in_just_one_other_group(cli, groups):
    with netCDF4.Dataset("swath.nc", "w") as file:
        for dim, size in zip(DIMS, (20, 24), strict=True):
            file.createDimension(dim, size)
        file.createGroup("data").createVariable("v", "f8", DIMS)[:] = places()[0]
        for group in map(file.createGroup, groups):
            for name, values in zip(("latitude", "longitude"), places(), strict=True):
                group.createVariable(name, "f8", DIMS)[:] = values
    is_clear = len(groups) == 1
    result = cli("interpolate swath.nc --at lat=30,lon=178", 0 if is_clear else 2)
    assert "/navigation" in result.err
    assert not is_clear or abs(result.numbers("v") - 30) < 1e-6


@pytest.mark.parametrize(
    ("long_name", "is_relative"),
    [
        ("sea_water_y_velocity", True),
        ("Sea Water X Velocity", True),
        ("ocean current along i-axis", True),
        ("max wind speed", False),
        ("solar x ray flux", False),
        ("x wind, turned eastward", False),
    ],
)
def test_a_long_name_may_tie_a_component_to_the_grid(long_name, is_relative):
    field = on(bent)
    field.t.attrs["long_name"] = long_name
    assert geolocation(field).is_grid_relative("t") == is_relative


@pytest.mark.parametrize(
    ("name", "attrs", "message"),
    [
        ("pfull", {"units": "mb", "long_name": "ref full pressure level"}, "reference pressures"),
        ("height_2", {"long_name": "generalized_height"}, "numbers of model levels"),
        ("height", {"standard_name": "height"}, "numbers of model levels"),
        ("height", {"standard_name": "height", "units": "m", "long_name": "level"}, ""),
        ("depth", {}, ""),
        ("plev", {"units": "hPa", "long_name": "pressure"}, ""),
    ],
)
def test_levels_that_pass_for_pressures_or_heights(name, attrs, message, caplog):
    field = xr.Dataset({"t": (name, np.arange(8.0))}, {name: (name, np.arange(1.0, 9), attrs)})
    interpolate(field, {name: 2.5})
    resample(field, to={name: [2.5]})
    assert len(caplog.records) == 2 * bool(message)
    assert message in caplog.text


@pytest.mark.parametrize(("nodes", "warnings"), [([5.0, 15, 30, 60], 0), ([61.0, 62, 63, 64], 1)])
def test_depths_that_are_called_levels_are_numbers_only_if_they_count(nodes, warnings, caplog):
    depth = ("depth", nodes, {"long_name": "depth levels"})
    interpolate(xr.Dataset({"t": ("depth", np.arange(4.0))}, {"depth": depth}), {"depth": nodes[1]})
    assert caplog.text.count("numbers of model levels") == warnings
