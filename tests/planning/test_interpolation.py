"""`interpolate` by latitude and longitude, from the field to the result."""

import io
import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from curved_grids import (
    LAMBERT,
    bent,
    curvilinear,
    on,
    polar,
    projected,
    rotated,
    unprojected,
    unrotated,
    wrf,
)
from made import smooth
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate
from gridspline_cli.errors import CallError, DataError

#: Fractions of a grid's two sides, some on its very edges.
S, T = np.clip(np.random.default_rng(0).uniform(-0.02, 1.02, (2, 600)), 1e-4, 1 - 1e-4)


def at(field, lat, lon, **options):
    return interpolate(field, {"lat": np.ravel(lat), "lon": np.ravel(lon)}, **options)


def true_gradient(lat, lon, h=1e-3):
    steps = ((h, 0), (0, h))
    return [(smooth(lat + a, lon + b) - smooth(lat - a, lon - b)) / (2 * h) for a, b in steps]


@pytest.mark.parametrize("shape", [bent, polar])
@pytest.mark.parametrize(("options", "order"), [({"method": "cubic"}, 3), ({}, 5)])
def test_the_order_holds_up_to_the_edges(shape, options, order):
    lat, lon = shape(S, T)
    coarse, fine = (
        np.abs(at(on(shape, n, n), lat, lon, **options).t.values - smooth(lat, lon)).max()
        for n in (41, 161)
    )
    assert np.log2(coarse / fine) / 2 == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("shape", [bent, polar])
def test_the_gradient_is_per_degree_and_continuous_across_cells(shape):
    lat, lon = shape(np.array([7 - 1e-5, 7 + 1e-5]) / 19, 9.4 / 23)
    result = at(on(shape), lat, lon, gradient=True)
    assert_allclose([result.dt_dlat, result.dt_dlon], true_gradient(lat, lon), atol=1e-6)
    coarse = at(on(shape, 20, 6), lat, lon, gradient=True)
    assert_allclose(np.diff([coarse.dt_dlat, coarse.dt_dlon]), 0, atol=3e-7)
    with pytest.raises(CallError):
        at(on(shape), lat, lon, hessian=True)


def test_a_sheared_triangular_lattice_reproduces_polynomials_in_three_dimensions():
    def quartic(x, y, z):
        return (x - 2 * y + z) ** 4 / 1e3 + x * y * z

    z, j, i = np.arange(7.0), *np.mgrid[:9, :10] * 1.0
    x, y = i + j / 2, j * 3**0.5 / 2
    field = xr.Dataset(
        {"f": (("z", "j", "i"), quartic(x, y, z[:, None, None]))},
        {"z": z, "x": (("j", "i"), x), "y": (("j", "i"), y)},
    )
    points = {"x": 9 * T + 4 * S, "y": 4 * S * 3**0.5, "z": 6 * T[::-1]}
    assert_allclose(interpolate(field, points).f, quartic(**points), atol=1e-10)


def test_projected_and_rotated_grids_agree_with_their_own_axes():
    rlat, rlon = 20 * S - 10, 24 * T - 12
    own = interpolate(rotated(), {"rlat": rlat, "rlon": rlon})
    lat, lon = unrotated(rlat, rlon)
    result = at(rotated(), lat, lon, gradient=True)
    assert_allclose(result.t, own.t, rtol=1e-12)
    assert_allclose([result.dt_dlat, result.dt_dlon], true_gradient(lat, lon), atol=1e-7)
    lat, lon = unprojected(LAMBERT, [-3e5, 1234.5], [6.9e5, 10.0])
    bare = projected().drop_vars("crs").drop_attrs()
    assert_allclose(at(bare, lat, lon, crs=LAMBERT).t, smooth(lat, lon).ravel(), atol=1e-9)


def tripolar(halo, left_handed):
    """A cap whose top row lies half a cell short of a fold, with repeated columns on request."""
    mu, nu = np.meshgrid(
        (np.arange(14)[::-1] + 0.5) / 10, np.arange(48) * np.pi / 24, indexing="ij"
    )
    w = 0.2 * np.cosh(mu + 1j * nu)
    lat, lon = 90 - 2 * np.degrees(np.arctan(np.abs(w))), np.degrees(np.angle(w))
    field = curvilinear(lat, lon).isel(i=np.arange(-halo, 48 + halo) % 48)
    return field.isel(i=slice(None, None, -1)) if left_handed else field


@pytest.mark.parametrize(("halo", "left_handed"), [(0, False), (1, False), (1, True)])
def test_an_ocean_grid_loses_no_point_at_its_seam_or_its_fold(halo, left_handed):
    lat, lon = 90 - 39 * S, 360 * T
    error = at(tripolar(halo, left_handed), lat, lon).t.values - smooth(lat, lon)
    assert np.abs(error).max() < 0.02
    assert np.median(np.abs(error)) < 1e-5


def test_staggered_variables_use_their_own_coordinates_and_keep_other_axes():
    field = wrf().assign(U=lambda f: smooth(f.XLAT_U, f.XLONG_U) + f.Time)
    lat, lon = unprojected(LAMBERT, [1e5], [9e5, 1e6])
    result = at(field, lat, lon, var=["T2", "U"])
    assert_allclose(result.U, smooth(lat, lon) + np.arange(2)[:, None], atol=1e-9)
    assert_allclose(result.T2[1:], smooth(lat, lon), atol=1e-9)


@pytest.mark.parametrize("pair", [("U10", "V10"), ("U", "V")])
def test_winds_are_turned_as_wrf_would_and_warned_of_otherwise(pair, caplog):
    lat, lon = unprojected(LAMBERT, [1e5, 3.3e5], [9e5, 1.21e6])
    with caplog.at_level(logging.WARNING):
        result = at(wrf(), lat, lon, var=pair, vector=",".join(pair))
        assert not caplog.text
        at(wrf(), lat, lon, var=pair)
    assert "--vector" in caplog.text or "vector=" in caplog.text
    assert_allclose(result[pair[0]], 3, atol=1e-7)
    assert_allclose(result[pair[1]], 4, atol=1e-7)
    assert "northward" in result[pair[1]].long_name


def test_masks_and_categories():
    field = on(bent)
    field.t[8:12, 8:12] = np.nan
    field["kind"] = ("j", "i"), np.arange(480, dtype="i2").reshape(20, 24), {"flag_values": [0]}
    lat, lon = bent(np.array([9.6, 7, 6.4]) / 19, np.array([9.4, 9, 9.7]) / 23)
    result = at(field, lat, lon)
    assert_array_equal(result.kind, [249, 177, 154])
    assert np.isnan(result.t[0])
    assert result.t[1] == field.t[7, 9]
    assert_allclose(result.t[2], smooth(lat, lon)[2], atol=1e-3)


@pytest.mark.parametrize("field", [on(bent), rotated()])
def test_a_point_off_the_grid_is_outside(field):
    assert np.isnan(at(field, [-60.0], [100.0]).t).all()
    assert np.isfinite(at(field, [5.0], [100.0], outside="clamp").t).all()
    assert np.isnan(at(field, [np.nan], [100.0], outside="error").t).all()
    with pytest.raises(DataError, match="outside"):
        at(field, [-60.0], [100.0], outside="error")


def test_memory_and_chunks_change_nothing():
    field, (lat, lon) = on(polar, 60, 70).expand_dims(time=3), polar(S, T)
    whole = at(field, lat, lon, gradient=True)
    xr.testing.assert_allclose(at(field, lat, lon, gradient=True, memory="20kB"), whole, rtol=1e-13)
    lazy = at(field.chunk(time=2, j=25, i=30), lat, lon, gradient=True)
    assert lazy.t.chunks
    xr.testing.assert_allclose(lazy.compute(), whole, rtol=1e-13)


def test_a_table_meets_coordinates_that_are_in_another_file(cli):
    field = on(bent).rename(lat="nav_lat", lon="nav_lon").reset_coords()
    field[["t"]].to_netcdf("data.nc")
    field.drop_vars("t").to_netcdf("mesh.nc")
    lat, lon = bent(S[:5], T[:5])
    pd.DataFrame({"Latitude": lat, "Lon (deg)": lon % 360}).to_csv("ships.csv", index=False)
    table = pd.read_csv(io.StringIO(cli("interpolate data.nc mesh.nc --points ships.csv").out))
    assert list(table) == ["Latitude", "Lon (deg)", "t"]
    assert_allclose(table.t, smooth(lat, lon), atol=1e-5)
