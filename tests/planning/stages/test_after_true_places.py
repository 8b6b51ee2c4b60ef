"""Steps that follow true places: resampling another axis, and turning vectors."""

import exact
import numpy as np
import pytest
import xarray as xr
from curved_grids import bent, on, wrf
from model_levels import mountain, places_on_mountain
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError

PLACES = {"lat": [5.0, 25, 31.5], "lon": [172.0, 181, 190.5]}
PROFILE = np.random.default_rng(3).normal(size=24)


@pytest.mark.parametrize("memory", ["1GB", 20_000])
@pytest.mark.parametrize(
    ("nodes", "period"),
    [(np.arange(24.0), 24), (np.arange(24.0)[::-1], 24), (np.linspace(5, 0.5, 24) ** 2, None)],
)
def test_a_product_is_resampled_factor_by_factor(nodes, period, memory):
    flat, k = on(bent, 10, 12), [0.5, 23.5, 11.2, 3.0]
    field = flat.assign(t=xr.DataArray(PROFILE, {"k": nodes}) * flat.t)
    options = {"periodic": period and {"k": period}, "gradient": True, "memory": memory}
    result = resample(field, to=PLACES | {"k": sorted(k)}, **options).sel(k=k)
    across = resample(flat, to=PLACES, gradient=True)
    assert across.t[0].isnull().all() and across.t[1:].notnull().all()
    along, slope = (
        np.reshape([exact.spline(nodes, PROFILE, 5, 6, x, order, period) for x in k], (-1, 1, 1))
        for order in (0, 1)
    )
    for name in ("t", "dt_dlat", "dt_dlon"):
        assert_allclose(result[name], along * across[name].values, atol=1e-11)
    assert_allclose(result.dt_dk, slope * across.t.values, atol=1e-11)


def test_only_the_last_step_clips_to_a_range(caplog):
    flat, to = on(bent, 10, 12), PLACES | {"k": [0.5, 7.5, 11.2, 30]}
    field = flat.assign(t=xr.DataArray(PROFILE, {"k": np.arange(24.0)}) * flat.t)
    free = resample(field, to=to).t
    with caplog.at_level("INFO", "gridspline_cli"):
        assert_allclose(resample(field, to=to, clip=(-2, 2)).t, free.clip(-2, 2), rtol=1e-13)
    assert "of 36 results, 18 outside" in caplog.text
    assert f", {int((abs(free) > 2).sum())} clipped" in caplog.text


def test_staggered_winds_are_turned_at_an_altitude():
    points = places_on_mountain() | {"altitude": 6000.0}
    result = interpolate(mountain(), points, var="T", vector=("U", "V"))
    j, i = np.repeat([0.3, 3.4], 2), np.tile([2.2, 7.6], 2)
    ground = 2000 - 30 * (j - 3) ** 2 - 25 * (i - 4) ** 2
    growth = 1 + (6000 - ground) / (np.array([[12000], [12500]]) - ground)
    assert_allclose(result.U.transpose("Time", ...), 3 * growth, atol=1e-6)
    assert_allclose(result.V.transpose("Time", ...), 4 * growth, atol=1e-6)


def test_winds_are_turned_on_the_grids_own_axes_and_then_clipped():
    field, options = wrf(), {"var": "T2", "vector": ("U10", "V10")}
    for result in (
        resample(field, factor={"south_north": 2, "west_east": 2}, **options),
        resample(field, to={"west_east": [2.5, 7.25]}, memory=20_000, **options),
        resample(field, to={"Time": [0.5]}, **options),
        interpolate(field, {"south_north": [0.5, 7.7], "west_east": [3.1, 12.5]}, **options),
        interpolate(field, {"south_north": [0.5, 7.7]}, **options),
    ):
        assert_allclose(result.U10, 3, atol=1e-6)
        assert_allclose(result.V10, 4, atol=1e-6)
    result = interpolate(field, places_on_mountain(), clip=(None, 3.2), **options)
    assert_allclose(result.U10, 3, atol=1e-6)
    assert_allclose(result.V10, 3.2, atol=0)


def test_staggered_winds_on_their_own_axes_are_refused():
    with pytest.raises(CallError, match="staggered ones need true lat and lon"):
        resample(wrf(), to={"Time": [0.5]}, vector=("U", "V"))


def test_components_on_different_levels_are_refused():
    field = mountain().assign(V10=wrf(8, 9).V10)
    with pytest.raises(CallError, match="only one of them has altitude"):
        interpolate(field, places_on_mountain() | {"altitude": 6e3}, var="T", vector=("U", "V10"))


def test_a_turned_component_may_be_negative_unremarked(caplog):
    field = wrf()
    field.U10[:], field.V10[:] = 1, 0
    result = interpolate(field, places_on_mountain(), var="T2", vector=("U10", "V10"))
    assert (result.V10 < 0).all()
    assert "negative" not in caplog.text
