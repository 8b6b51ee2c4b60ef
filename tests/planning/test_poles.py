"""The poles of a global grid that stores no row there."""

import numpy as np
import pytest
import xarray as xr
from curved_grids import POLE_CF, unrotated
from made import globe, smooth

from gridspline_cli import interpolate, resample
from gridspline_cli.fields.geolocation.vectors import turns_round_pole

LAT, LON = np.arange(-89.0, 90, 2), np.arange(0.0, 360, 2)


def wind(lat, lon):
    """The eastward and northward components of a smooth vector field, which crosses the poles."""
    phi, lam = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    x, y, z = np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)
    a, b, c = 1 + y * z, 0.5 - x + z, x * y
    east = b * np.cos(lam) - a * np.sin(lam)
    return east, c * np.cos(phi) - z * (a * np.cos(lam) + b * np.sin(lam))


def windy(lat=LAT, lon=LON, names=("u", "v")):
    pair = wind(*np.ix_(lat, lon))
    return globe(lat, lon).assign(
        {n: (("lat", "lon"), x) for n, x in zip(names, pair, strict=True)}
    )


def near_poles(count=400):
    rng = np.random.default_rng(0)
    lat = rng.uniform(84, 90, count) * rng.choice([-1, 1], count)
    return {"lat": lat, "lon": rng.uniform(-180, 180, count)}


GRIDS = {
    "centred": (LAT, LON),
    "descending": (LAT[::-1], LON[::-1] - 179),
    "a step short": (np.arange(-88.0, 89, 2), LON),
    "gaussian": (np.degrees(np.arcsin(np.polynomial.legendre.leggauss(96)[0])), LON),
    "closed seam": (LAT, np.arange(0.0, 361, 2)),
    "rolled": (LAT, np.roll(LON, 50)),
    "uneven": (LAT, LON + 0.2 * np.sin(np.radians(3 * LON))),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_the_caps_are_as_accurate_as_the_rest(grid, path):
    points = near_poles()
    found = interpolate(windy(*GRIDS[grid]), points)
    for name, truth in zip("tuv", (smooth(**points), *wind(**points)), strict=True):
        assert np.abs(found[name] - truth).max() < 2e-7, name


def test_the_caps_keep_fifth_order():
    errors = []
    for step in (6, 3):
        field = windy(np.arange(step / 2 - 90, 90, step), np.arange(0.0, 360, step))
        points = {"lat": 90 - step * np.linspace(0, 3, 40)[:, None], "lon": np.arange(0.0, 360, 7)}
        errors.append(np.abs(interpolate(field, points).u - wind(**points)[0]).max())
    assert np.log2(errors[0] / errors[1]) > 4.8


def rough():
    return windy().map(lambda x: x + np.random.default_rng(1).normal(size=x.shape))


@pytest.mark.parametrize("method", ["linear", "cubic", "quintic", "m4q10"])
def test_a_pole_is_one_value_and_one_wave_on_rough_data(method):
    found = resample(rough(), to={"lat": [-90, 90], "lon": np.arange(0, 360, 10)}, method=method)
    assert np.ptp(found.t.values, axis=1).max() < 1e-13
    waves = np.abs(np.fft.rfft(found.u.values))
    assert np.delete(waves, 1, axis=1).max() < 1e-12 < waves[:, 1].min()


def test_stored_nodes_are_kept_and_so_is_a_stored_pole():
    field = rough().astype("f4")
    assert resample(field, to={"lat": LAT, "lon": LON[:9]}).equals(field.isel(lon=slice(9)))
    for last in (90, 89.999):
        stored = field.assign_coords(lat=np.linspace(-last, last, 90))
        assert (interpolate(stored, {"lat": last}).t.values.ravel() == field.t[-1].values).all()


def test_the_slope_is_continuous_into_the_cap():
    points = {"lat": [89 - 1e-9, 89 + 1e-9, 87 - 1e-9, 87 + 1e-9], "lon": 31.0}
    slopes = interpolate(rough().t, points, derivative="lat")["dt_dlat"].values
    assert np.allclose(slopes[::2], slopes[1::2], rtol=0, atol=1e-7)


@pytest.mark.parametrize("chunks", [None, {"lat": 1}, {"lat": 40, "lon": 50}])
def test_blocks_and_carried_longitudes_change_nothing(chunks):
    field = rough().expand_dims(time=2).transpose("lon", "time", "lat")
    to = {"lat": [-90, -89.5, 0.5, 88, 90], "lon": LON}
    whole = resample(field, to=to)
    cut = field.chunk(chunks) if chunks else field
    xr.testing.assert_allclose(resample(cut, to=to, memory=20_000), whole, atol=1e-13)
    xr.testing.assert_allclose(resample(cut, to={"lat": to["lat"]}), whole, atol=1e-13)
    at_points = interpolate(cut, {"lat": to["lat"], "lon": 40}, memory=20_000)
    assert np.allclose(at_points.u, whole.u.sel(lon=40), rtol=0, atol=1e-13)


def test_a_table_that_is_cut_along_longitude(cli):
    rough().to_netcdf("a.nc")
    whole = cli("interpolate a.nc --at lat=89.6").numbers("u")
    assert np.allclose(cli("interpolate a.nc --at lat=89.6 --memory 5kB").numbers("u"), whole)


def test_holes_beside_a_pole():
    field = windy().where((np.abs(LON - 90) > 60) | (globe(LAT, LON).lat < 80).values[:, None])
    field = field.where(field.lat > -85)
    found = interpolate(field, {"lat": [90, 90, -90], "lon": [200, 300, 0]})
    assert np.allclose(found.t[:2], smooth(90, 0), atol=5e-3)  # the mean of an arc
    assert np.ptp(found.t.values[:2]) < 1e-13
    assert np.allclose(found.u[:2], wind(90, np.array([200, 300]))[0], atol=2e-2)
    assert np.isnan(found.t[2])


def test_a_pole_adds_no_negative_rain_and_no_extreme_under_a_clip():
    rain = globe(LAT, LON).t.where(abs(globe(LAT, LON).lat) < 88, 0)
    assert (interpolate(rain, {"lat": [90, -90], "lon": 0}) == 0).all()
    peak = rain * 0 + np.sin(np.radians(rain.lat))
    assert interpolate(peak, {"lat": 90, "lon": 0}, clip="cell") == peak.max()


def test_a_rotated_globe_has_its_own_poles():
    t = smooth(*unrotated(*np.ix_(LAT, LON)))
    field = xr.Dataset(
        {"t": (("rlat", "rlon"), t, {"grid_mapping": "pole"}), "pole": ((), 0, POLE_CF)},
        {"rlat": LAT, "rlon": LON},
    )
    points = dict(zip(("lat", "lon"), unrotated(*near_poles().values()), strict=True))
    assert np.abs(interpolate(field, points).t - smooth(**points)).max() < 1e-7


def test_vector_names_components_that_nothing_else_does():
    points = near_poles()
    found = interpolate(windy(names=("a", "b")), points, vector=("a", "b"))
    assert np.abs(found.b - wind(**points)[1]).max() < 1e-7


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("ua", {"standard_name": "eastward_wind", "long_name": "Eastward Wind"}, True),
        ("tauv", {"standard_name": "surface_downward_northward_stress"}, True),
        ("a", {"standard_name": "x_wind"}, True),
        ("u10", {"long_name": "10 metre U wind component"}, True),
        ("uwnd", {"long_name": "Monthly mean u-wind"}, True),
        ("UGRD", {"long_name": "U-Component of Wind"}, True),
        ("U", {"long_name": "Zonal wind"}, True),
        ("VT", {"long_name": "Meridional heat transport"}, True),
        ("uas", {}, True),
        ("v", {"units": "m s**-1"}, True),
        ("U_10M", {}, True),
        ("ua", {"standard_name": "eastward_wind", "cell_methods": "latitude: mean"}, True),
        ("a", {"long_name": "Zonal wind at 100 m altitude"}, True),
        ("a", {"long_name": "Amplitude of the zonal wind"}, None),
        ("10m_u_component_of_wind", {}, True),
        ("ua850", {}, True),
        ("a", {"long_name": "Wind Stress along i-axis"}, True),
        ("U10", {"long_name": "10m wind speed", "units": "m/s"}, False),
        ("ua", {"standard_name": "eastward_wind", "cell_methods": "time: variance"}, None),
        ("a", {"long_name": "number of eastward wind observations"}, None),
        ("vo", {"long_name": "Vorticity (relative)", "units": "s**-1"}, False),
        ("vo", {"standard_name": "atmosphere_relative_vorticity"}, False),
        ("v", {"long_name": "volume"}, False),
        ("t", {"long_name": "Zonal mean temperature"}, False),
        ("wind", {"long_name": "10 m wind speed", "units": "m/s"}, False),
        ("uvb", {"long_name": "Downward UV radiation at the surface"}, False),
        ("w", {"standard_name": "upward_air_velocity"}, False),
        ("tas", {}, False),
        ("v", {}, None),
        ("UU", {"long_name": "Zonal velocity squared"}, None),
        ("VU", {"long_name": "Meridional flux of zonal momentum"}, None),
        ("dt_dlat", {}, None),
    ],
)
def test_which_variables_are_components(name, attrs, expected):
    assert turns_round_pole(name, xr.Dataset({name: ((), 0, attrs)})) is expected


def test_a_partner_makes_a_component():
    assert turns_round_pole("IVT_u", windy(names=("IVT_u", "IVT_v")))
    assert not turns_round_pole("IVT_u", windy(names=("IVT_u", "other")))


def test_the_values_overrule_a_name_or_warn_of_one(caplog):
    field, points = windy(names=("a", "b")), near_poles()
    assert abs(interpolate(field.t.rename("uas"), points) - smooth(**points)).max() < 1e-7
    innocent = field.t * 0 + np.cos(np.radians(field.lat)) * np.cos(np.radians(field.lon))
    interpolate(field.assign(a=innocent, b=rough().t), points)
    assert not caplog.text
    interpolate(field, points)
    assert "a varies round a pole as" in caplog.text


def test_a_vortex_on_the_pole_is_calm_there_and_a_short_arc_gives_no_wind():
    u = (globe(LAT, LON).t * 0 + np.cos(np.radians(LAT))[:, None]).rename("ua")
    assert abs(interpolate(u, {"lat": 90, "lon": 0})) < 1e-15
    assert interpolate(windy().where(u.lon < 20), {"lat": 90, "lon": 90}).u.isnull()


@pytest.mark.parametrize("truth", [smooth, lambda lat, lon: wind(lat, lon)[0]])
def test_a_doubtful_variable_is_harmed_by_neither_rule(truth):
    field, points = globe(LAT, LON).t.copy(data=truth(*np.ix_(LAT, LON))), near_poles()
    assert np.abs(interpolate(field.rename("v"), points) - truth(**points)).max() < 3e-3
