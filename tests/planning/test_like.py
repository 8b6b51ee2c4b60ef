"""Which grids ``--like`` reaches one axis at a time, and how it describes the others."""

import numpy as np
import pytest
import xarray as xr
from curved_grids import (
    LAMBERT,
    LAMBERT_CF,
    POLE_CF,
    bent,
    geolocation,
    on,
    polar,
    projected,
    rotated,
    unprojected,
    wrf,
)
from made import globe, line
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS

from gridspline_cli import resample
from gridspline_cli.errors import CallError, DataError
from gridspline_cli.planning.like import like_target
from gridspline_cli.planning.target_grid import TargetGrid


def target(field, like, **options):
    found = geolocation(field, **options)
    return like_target(found.grid, found, like).nodes


def indexed(field):
    return field.assign_coords({dim: np.arange(size) for dim, size in field.sizes.items()})


@pytest.mark.parametrize(
    "like",
    [
        projected(),
        projected().t.assign_coords(crs=projected().crs),
        projected(attrs={"crs_wkt": CRS(LAMBERT).to_wkt()}),
        projected(attrs=LAMBERT_CF | {"false_easting": 0.0}, units="km", metres=1e3),
        projected().drop_vars(["crs", "t"]),
    ],
)
def test_one_projection_is_separable_however_it_is_declared(like):
    assert set(target(projected(), like)) == {"y", "x"}
    assert_allclose(resample(projected(), like=like).t, projected().t, rtol=1e-13)


@pytest.mark.parametrize(
    ("field", "like"),
    [
        (projected(), projected(attrs=LAMBERT_CF | {"false_easting": 1e3})),
        (projected(), projected(attrs=LAMBERT_CF | {"crs_wkt": CRS(3413).to_wkt()})),
        (projected(attrs={"proj4": LAMBERT}), projected(attrs={"epsg_code": "EPSG:3413"})),
        (rotated(), rotated(POLE_CF | {"north_pole_grid_longitude": 1.0})),
        (rotated(), projected()),
        (indexed(on(bent)), indexed(on(bent, 6, 6))),
        (globe(), on(polar).coords.to_dataset()),
        (globe(), projected().drop_vars("t")),
        (projected(), "global_10"),
    ],
)
def test_any_other_pair_goes_by_true_places(field, like):
    assert isinstance(target(field, like), TargetGrid)


def test_a_projected_target_gives_its_nodes_by_region():
    like = projected(units="km", metres=1e3).isel(y=slice(None, None, -1))
    found = target(globe(), like)
    lat, lon = unprojected(LAMBERT, like.y.values[2:5] * 1e3, like.x.values[7:] * 1e3)
    points = found.points((slice(2, 5), slice(7, None)))
    assert_allclose([points["lat"], points["lon"]], [lat.ravel(), lon.ravel()], atol=1e-11)
    assert (found.links, set(found.variables)) == ({"grid_mapping": "crs"}, {"y", "x", "crs"})


def test_a_staggered_target_is_its_mass_grid_without_time():
    for like in (wrf(), wrf().drop_vars(["T2", "U10", "V10", "U", "V"])):
        found = target(globe(), like)
        assert found.links == {"coordinates": "XLONG XLAT"}
        assert_array_equal(found.variables["XLAT"], like.XLAT[0])


def test_land_coordinates_are_no_places_and_bounds_are_kept():
    like = on(bent)
    like["lat_corners"] = like.lat.variable.set_dims({"bnds": 4, "j": 20, "i": 24})
    like.lat.attrs = like.lat.attrs | {"bounds": "lat_corners"}
    like.lat[:3, :3] = like.lon[:3, :3] = 0
    like.lat[9, 9] = 1e20
    found = target(globe().assign(edges=("bnds", [0, 1])), like)
    assert np.isnan(found.points()["lon"]).sum() == 10
    assert found.variables["lat_corners"].dims == ("j", "i", "bnds_4")


def test_a_regular_target_keeps_its_own_names():
    like = globe(lat=[20.0, 10], lon=[170.0, 180, 190]).rename(lat="latitude", lon="longitude")
    found = target(on(bent), like)
    assert (found.dims, found.shape) == (("latitude", "longitude"), (2, 3))
    assert_array_equal(found.points()["lat"], [20, 20, 20, 10, 10, 10])


def test_units_are_converted():
    field = line([0.0, 1, 2], ("x", [0, 1000, 2000], {"units": "m"}))
    assert_allclose(
        resample(field, like=line([0, 0], ("x", [0.5, 2], {"units": "km"}))).f, [0.5, 2]
    )


def test_refusals():
    cells = xr.Dataset({"t": ("n", [1.0, 2])}, {"lat": ("n", [1.0, 2]), "lon": ("n", [3.0, 4])})
    for field in (globe(), on(bent)):
        with pytest.raises(CallError, match=r"unstructured.*cdo"):
            target(field, cells)
    with pytest.raises(CallError, match="which the field lacks"):
        target(indexed(on(bent)).reset_coords(drop=True), indexed(on(bent, 6, 6)))
    with pytest.raises(DataError, match="missing or equal at every node"):
        target(globe(), on(bent).assign_coords(lat=0 * on(bent).lat, lon=0 * on(bent).lon))


# --- The template's names


def long_names():
    return globe(np.arange(-60.0, 61, 5), np.arange(0.0, 360, 5)).rename(
        lat="latitude", lon="longitude"
    )


def test_axes_keep_their_names_with_a_warning_unless_the_templates_are_asked_for(caplog):
    kept = resample(globe(), like=long_names())
    assert kept.t.dims == ("lat", "lon")
    assert "keeps the names lat, lon, where `like` has latitude, longitude" in caplog.text
    caplog.clear()
    named = resample(globe(), like=long_names(), like_names=True)
    resample(globe(), like=long_names().rename(latitude="lat", longitude="lon"))
    assert not caplog.text
    assert abs(named.t - long_names().t).max() < 1e-7


def test_bounds_and_staggered_axes_follow_the_templates_names(cli):
    field = globe()
    field["u"] = globe(np.arange(-88.5, 90, 3)).t.rename(lat="slat")
    field.to_netcdf("in.nc")
    long_names().to_netcdf("like.nc")
    cli("resample in.nc --like like.nc --like-names --method average -o out.nc")
    found = xr.load_dataset("out.nc")
    assert found.t.dims == found.u.dims == ("latitude", "longitude")
    assert found.latitude.attrs["bounds"] == "latitude_bnds"
    assert set(found.data_vars) == {"t", "u", "latitude_bnds", "longitude_bnds"}


def test_a_templates_name_that_is_taken_is_refused():
    with pytest.raises(ValueError, match="the field has another longitude"):
        resample(globe().assign(longitude=7), like=long_names(), like_names=True)
    with pytest.raises(ValueError, match="`like_names` takes the names"):
        resample(globe(), factor=2, like_names=True)
