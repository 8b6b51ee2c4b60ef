"""Stored 2-D coordinates are found however they are marked, and unusable ones are refused."""

import numpy as np
import pytest
import xarray as xr
from curved_grids import bent, geolocation, locate, on, rotated, unrotated, wrf
from made import globe
from numpy.testing import assert_allclose

from gridspline_cli.errors import DataError


def renamed(lat, lon, lat_attrs=None, lon_attrs=None):
    field = on(bent).reset_coords()
    field.lat.attrs, field.lon.attrs = lat_attrs or {}, lon_attrs or lat_attrs or {}
    return field.rename(lat=lat, lon=lon)


def in_radians():
    field = renamed("lat", "lon", {"units": "radians"})
    return field.assign(
        {n: field[n].copy(data=np.radians(field[n].values)) for n in ("lat", "lon")}
    )


def packed():
    field = on(bent)
    for name in ("lat", "lon"):
        attrs = field[name].attrs | {"scale_factor": 1e-7, "_FillValue": -(2**31)}
        field[name] = field[name].dims, np.round(field[name].values * 1e7).astype("i4"), attrs
    return field


def with_corners():
    field = on(bent)
    corners = {
        f"{n}_vertices": field[n].expand_dims(nv=4, axis=-1).variable for n in ("lat", "lon")
    }
    return xr.Dataset(corners).merge(field)


FORMS = {
    "units": lambda: renamed("a", "b", {"units": "degrees_N"}, {"units": "degrees_E"}),
    "standard": lambda: renamed(
        "a", "b", {"standard_name": "latitude"}, {"standard_name": "longitude"}
    ),
    "geogrid": lambda: renamed(
        "XLAT_M", "XLONG_M", {"units": "degrees latitude"}, {"units": "degrees longitude"}
    ).expand_dims(Time=1),
    "nemo": lambda: renamed("nav_lat", "nav_lon"),
    "pop": lambda: renamed("TLAT", "TLONG", {"units": "degrees"}),
    "radians": in_radians,
    "packed": packed,
    "corners": with_corners,
    "stored as (i, j)": lambda: on(bent).transpose(),
    "one transposed": lambda: on(bent).assign_coords(lon=on(bent).lon.variable.T),
    "over time": lambda: on(bent).reset_coords().expand_dims(time=3),
    "time last": lambda: on(bent).reset_coords().expand_dims(time=3, axis=-1),
    "one over time": lambda: on(bent).assign_coords(
        lat=on(bent).lat.variable.set_dims({"time": 2, "j": 20, "i": 24})
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_coordinates_are_found_however_they_are_marked(form):
    found = geolocation(FORMS[form]())
    assert found.names == ["lat", "lon"]
    located, _ = locate(found.locator(["i", "j"]), *bent(np.array([7.5 / 19]), 11.25 / 23))
    assert_allclose([located.places["j"], located.places["i"]], [[7.5], [11.25]], atol=1e-6)


def test_a_latitude_of_one_axis_pairs_with_a_longitude_of_two():
    lat = np.arange(10.0, 20)
    lon = np.arange(-5.0, 6) / np.cos(np.radians(lat))[:, None]
    field = xr.Dataset({"t": (("y", "x"), lon)}, {"lat": ("y", lat), "lon": (("y", "x"), lon)})
    located, _ = locate(geolocation(field).main_locator, 14.5, 2.5 / np.cos(np.radians(14.5)))
    assert_allclose([located.places["y"], located.places["x"]], [[4.5], [7.5]], atol=1e-7)


@pytest.mark.parametrize(("fill", "options"), [(9.96921e36, {}), (-999, {}), (77, {"fill": 77})])
def test_nodes_without_a_place_take_their_cells_away(fill, options):
    field = on(bent)
    field.lat[5, 5] = field.lon[5, 5] = fill
    points = bent(np.array([5.5, 12.5]) / 19, 5.5 / 23)
    located, _ = locate(geolocation(field, **options).main_locator, *points)
    assert located.outside.tolist() == [True, False]


def test_each_staggered_set_serves_its_own_variables():
    field = wrf()
    found = geolocation(field)
    t2, u10, u = (found.locator(field[n].dims, field[n].variable) for n in ("T2", "U10", "U"))
    assert t2 is u10 is found.main_locator
    located, _ = locate(u, field.XLAT[0, 4, 6], field.XLONG[0, 4, 6])
    assert_allclose(list(located.places.values()), [[4], [6.5]], atol=1e-8)
    assert found.locator(["Time"]) is None


def test_the_coordinates_attribute_chooses_between_sets_on_the_same_axes():
    field = renamed("TLAT", "TLONG")
    field = field.assign(ULONG=field.TLONG + 0.5, ULAT=field.TLAT + 0.5, u=field.t.copy())
    field.t.attrs["coordinates"], field.u.attrs["coordinates"] = "TLONG TLAT", "ULONG ULAT"
    for name, lat, lon in (("t", "TLAT", "TLONG"), ("u", "ULAT", "ULONG")):
        locator = geolocation(field).locator(["j", "i"], field[name].variable)
        located, _ = locate(locator, field[lat][3, 4], field[lon][3, 4])
        assert_allclose(list(located.places.values()), [[3], [4]], atol=1e-9)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_a_nest_that_moves_at_any_step_is_refused(step):
    field = wrf(times=5).copy(deep=True)
    field["XLONG"] = field.XLONG + 0.1 * (field.Time == step)
    with pytest.raises(DataError, match="XLONG changes along Time"):
        geolocation(field).locator(field.T2.dims)


def test_coordinates_that_are_all_zero_fail_only_their_own_variables():
    field = wrf()
    field["XLAT_U"], field["XLONG_U"] = 0 * field.XLAT_U, 0 * field.XLONG_U
    found = geolocation(field)
    with pytest.raises(DataError, match="XLAT_U and XLONG_U"):
        found.locator(field.U.dims)
    assert found.locator(field.V.dims).dims == ("south_north_stag", "west_east")


def test_the_mapping_serves_if_the_stored_coordinates_were_never_written():
    blank = ("rlat", "rlon"), np.full((21, 25), np.nan)
    locator = geolocation(rotated().assign_coords(lat=blank, lon=blank)).main_locator
    located, _ = locate(locator, *unrotated(2.5, -3.0))
    assert_allclose(list(located.places.values()), [[2.5], [-3]], atol=1e-10)


@pytest.mark.parametrize("names", [("y", "x"), ("northing", "easting"), ("z", "r")])
def test_a_plane_goes_by_its_own_names(names):
    j, i = np.mgrid[:6, :7] * 1.0
    coords = {names[1]: (("j", "i"), i + j / 2, {"units": "km"}), names[0]: (("j", "i"), 2 * j)}
    found = geolocation(xr.Dataset({"f": (("j", "i"), i)}, coords))
    assert found.names == list(names)
    assert [found.name_of(word) for word in (f"{names[1].upper()} (km)", "lat")] == [names[1], None]
    assert found.coordinate(names[1]).units == "km"
    assert_allclose(list(locate(found.main_locator, 3, 2)[0].places.values()), [[1.5], [1.25]])


def test_typed_words():
    found = geolocation(wrf())
    words = ["latitude", "Lon (deg)", "XLAT", "nav_lon", "xlong_u", "long", "rlat", "latent_heat"]
    assert list(map(found.name_of, words)) == ["lat", "lon", "lat", "lon", "lon", "lon", None, None]


def test_the_extent_runs_east_across_the_date_line():
    field = on(bent)
    lat, lon = map(geolocation(field).coordinate, ("lat", "lon"))
    assert_allclose(lat.ends, [field.lat.min(), field.lat.max()])
    assert_allclose(lon.ends, [(field.lon % 360).min(), (field.lon % 360).max()])
    assert (lon.is_angle, lon.axis.period) == (True, None)


def test_axes_and_lists_of_places_offer_nothing():
    stations = xr.Dataset({"t": ("n", [1.0, 2])}, {"lat": ("n", [1.0, 2]), "lon": ("n", [3.0, 4])})
    lat, lon = xr.broadcast(globe().lat, globe().lon)
    repeated = globe().assign_coords(lat2d=lat.variable, lon2d=lon.variable)
    assert [geolocation(field).names for field in (globe(), stations, repeated)] == [[], [], []]
