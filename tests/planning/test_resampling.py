"""`resample` from and onto rotated, projected and curvilinear grids."""

import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from curved_grids import (
    LAMBERT,
    LAMBERT_CF,
    bent,
    on,
    polar,
    projected,
    rotated,
    unprojected,
    wrf,
)
from made import globe, smooth
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import resample

STEREO = "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-5 +R=6370000"


def stereographic():
    return projected(
        STEREO, {"proj4": STEREO}, np.linspace(-53e5, -47e5, 7), np.arange(10, 17) * 1e5
    )


@pytest.mark.parametrize("field", [on(bent), on(polar), rotated(), projected()])
def test_onto_a_regular_grid(field):
    result = resample(field, like="global_2")
    declared = {"crs"} if "grid_mapping" in field.t.attrs else set()
    assert (result.t.dims, set(result.data_vars)) == (("lat", "lon"), {"t"})
    assert set(result.coords) == {"lat", "lon", *declared}
    assert result.t.attrs.get("grid_mapping") == next(iter(declared), None)
    error = (result.t - smooth(result.lat, result.lon)).values
    assert np.isfinite(error).sum() > 30
    assert np.nanmax(np.abs(error)) < 1e-5


def test_nodes_and_steps_along_true_coordinates():
    result = resample(on(bent), to={"lat": [20, 30], "lon": slice(175, -175, 5)})
    assert_array_equal(result.lon % 360, [175, 180, 185])
    assert_allclose(result.t, smooth(result.lat, result.lon), atol=1e-5)
    result = resample(on(bent), step={"lat": 2, "lon": 3})
    assert_allclose(np.diff(result.lon), 3)
    assert 0 <= on(bent).lat.max() - result.lat.max() < 2
    assert resample(on(bent), factor=2).t.shape == (39, 47)


@pytest.mark.parametrize("like", [on(bent), on(polar), rotated(), projected(), stereographic()])
def test_from_a_regular_grid(like):
    result = resample(globe(), like=like)
    assert set(result.variables) == set(like.variables)
    xr.testing.assert_allclose(result.t, like.t, atol=1e-6)


@pytest.mark.parametrize(
    "like",
    [stereographic(), projected(f"{LAMBERT} +x_0=3e4", LAMBERT_CF | {"false_easting": 3e4})],
)
def test_from_one_projection_to_another(like):
    result = resample(projected(), like=like)
    assert_allclose(result.t[:, 1:], like.t[:, 1:], atol=1e-9)
    assert_allclose(
        resample(result.isel(x=slice(1, None)), like="lon=10_lat=45").t, smooth(45, 10), atol=1e-8
    )


def test_two_curvilinear_grids_are_not_matched_by_their_indices():
    like = on(bent).isel(j=slice(3, 9), i=slice(5, 11))
    field, like = (
        f.assign_coords({d: np.arange(n) for d, n in f.sizes.items()}) for f in (on(bent), like)
    )
    assert_array_equal(resample(field, like=like).t, like.t)


def test_staggered_winds_meet_on_the_new_grid_and_are_turned():
    lat, lon = (x.item() for x in unprojected(LAMBERT, 2e5, 1e6))
    result = resample(wrf(), to={"lat": [lat, lat + 0.5], "lon": [lon]}, vector=["U,V"])
    assert result.U.dims == result.V.dims == result.T2.dims == ("Time", "lat", "lon")
    assert_allclose(result.U, 3, atol=1e-7)
    assert_allclose(result.V, 4, atol=1e-7)
    assert "XLAT_U" not in result.variables


def test_memory_and_chunks_change_nothing():
    field = on(polar, 50, 60).expand_dims(time=3)
    whole = resample(field, like="global_4")
    xr.testing.assert_allclose(resample(field, like="global_4", memory="50kB"), whole, rtol=1e-13)
    lazy = resample(field.chunk(time=2, j=25), like="global_4")
    assert lazy.t.chunks
    xr.testing.assert_allclose(lazy.compute(), whole, rtol=1e-13)


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
@pytest.mark.parametrize(
    ("like", "words"),
    [
        (on(bent), "gridtype  = curvilinear"),
        (wrf(), "gridtype  = curvilinear"),
        (rotated(), "grid_mapping_name = rotated_latitude_longitude"),
        (projected(), "grid_mapping_name = lambert_conformal_conic"),
        (stereographic(), "grid_mapping_name = polar_stereographic"),
    ],
)
def test_cdo_knows_the_grid_of_the_output(cli, like, words):
    globe().to_netcdf("in.nc")
    like.to_netcdf("like.nc")
    cli("resample in.nc --like like.nc -o out.nc")
    described = subprocess.check_output(["cdo", "-s", "griddes", "out.nc"], text=True)
    assert words in described
    assert described.count("gridtype") == 1


def test_a_bare_factor_spares_the_times_along_which_coordinates_repeat():
    assert resample(wrf(), var="T2", factor=2).T2.shape == (2, 23, 27)


def test_coordinates_that_pass_for_data_do_not_follow_to_a_new_grid():
    j, i = np.mgrid[:6, :7]
    dims, odd = ("south_north", "west_east"), {"units": "degrees latitude"}
    nodes = {"XLAT_M": (dims, 40.0 + j + i / 9, odd), "XLONG_M": (dims, 10.0 + i - j / 9)}
    result = resample(xr.Dataset({"HGT_M": (dims, 1.0 * j), **nodes}), like="global_2")
    assert set(result.variables) == {"HGT_M", "lat", "lon"}
