"""``--missing nearest``, against a search through every node."""

import logging
import pickle

import numpy as np
import pytest
import xarray as xr
from curved_grids import EAST, NORTH, bent, curvilinear, on, polar, projected, unprojected
from curved_grids import LAMBERT as PROJ
from made import globe, line
from model_levels import hybrid
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError
from gridspline_cli.planning.nearest import NearestSearch


def kilometres(lat, lon, lat2, lon2):
    a, b, c, d = map(np.radians, (lat, lon, lat2, lon2))
    half = np.sin((c - a) / 2) ** 2 + np.cos(a) * np.cos(c) * np.sin((d - b) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def nearest(values, nodes, places, reach=np.inf):
    """The value of the valid node of a map that is nearest to each place."""
    lat, lon = (np.broadcast_to(x, values.shape).ravel() for x in nodes)
    distances = kilometres(*(np.ravel(x)[:, None] for x in np.broadcast_arrays(*places)), lat, lon)
    distances[:, np.isnan(values).ravel()] = np.inf
    found = values.ravel()[distances.argmin(axis=1)]
    return np.where(distances.min(axis=1) <= reach, found, np.nan)


def with_land(values, seed=0, share=0.5):
    """Random values, with patches of missing ones that cross the edges too."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(seed)
    heights = gaussian_filter(rng.normal(size=values.shape), 2.5, mode="wrap", axes=(-2, -1))
    land = heights > np.quantile(heights, 1 - share)
    return values.copy(data=np.where(land, np.nan, rng.uniform(1, 2, values.shape)))


def sources():
    """Fields, each with the true places of its nodes and some random places within it."""
    s, t = np.random.default_rng(2).uniform(0.01, 0.99, (2, 600))
    world = globe(np.arange(87.0, -90, -6), np.arange(0.0, 360, 6))
    yield "global", world, np.ix_(world.lat, world.lon), (180 * s - 90, 720 * t - 360)
    yield (
        "lon first",
        world.transpose(),
        np.ix_(world.lon, world.lat)[::-1],
        (170 * s - 85, 360 * t),
    )
    for shape in (bent, polar):
        field = on(shape)
        yield shape.__name__, field, (field.lat.values, field.lon.values), shape(s, t)
    field = projected()
    places = (np.diag(x) for x in unprojected(PROJ, 1.2e6 * s - 6e5, 1.4e6 * t - 7e5))
    yield "projected", field, unprojected(PROJ, field.y, field.x), tuple(places)


@pytest.mark.parametrize("reach", [None, 200])
@pytest.mark.parametrize("case", list(sources()), ids=lambda case: case[0])
def test_a_hole_takes_the_nearest_node_and_nothing_else_changes(case, reach, path):
    _, field, nodes, places = case
    field = field.assign(t=with_land(field.t))
    points = dict(zip(("lat", "lon"), places, strict=True))
    partial = interpolate(field, points, missing="partial").t.values
    found = interpolate(field, points, missing="nearest", reach=reach and f"{reach}km").t.values
    filled = nearest(field.t.values, nodes, places, reach or np.inf)
    assert np.isnan(partial).sum() > 100
    assert_array_equal(found, np.where(np.isnan(partial), filled, partial))
    assert np.isnan(found).any() == bool(reach)


def ocean():
    """Masks that differ by level and by time, on a globe."""
    field = globe(np.arange(-87.0, 90, 6), np.arange(0.0, 360, 6)).t
    depth = xr.Variable("depth", [0.0, 10, 30, 100], {"units": "m", "positive": "down"})
    field = field.expand_dims(time=[0.0, 1, 2], depth=4).assign_coords(depth=depth)
    return with_land(field)


TO = {"lat": np.arange(-88.3, 90, 7.1), "lon": np.arange(0.7, 360, 9.3)}


def on_each_map(field, to=TO):
    nodes, places = np.ix_(field.lat, field.lon), np.ix_(to["lat"], to["lon"])
    maps = [nearest(x, nodes, places) for x in field.values.reshape(-1, *field.shape[-2:])]
    return np.reshape(maps, (*field.shape[:-2], len(to["lat"]), len(to["lon"])))


@pytest.mark.parametrize("how", ["whole", "small pieces", "dask", "transposed", "deflated"])
def test_each_time_and_level_has_its_own_mask(how):
    field = ocean()
    partial = resample(field, to=TO, missing="partial").values
    given = {"dask": field.chunk(depth=3, lon=25), "transposed": field.T}.get(how, field)
    given.encoding["zlib"] = how == "deflated"
    memory = 30_000 if how == "small pieces" else "1GB"
    found = resample(given, to=TO, missing="nearest", memory=memory)
    assert bool(found.chunks) == (how == "dask")
    found = pickle.loads(pickle.dumps(found)).transpose(*field.dims)
    assert_allclose(found, np.where(np.isnan(partial), on_each_map(field), partial), rtol=1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {"like": on(polar, 30, 30), "to": {"depth": [5, 30, 70]}},
        {"like": "global_5", "method": "average"},
        {"like": "r50x31"},
    ],
)
def test_the_maps_that_were_inflated_serve_whatever_their_order(options):
    field = ocean().isel(depth=slice(None, None, -1), lat=slice(None, 20, -1))
    plain = resample(field, missing="nearest", **options)
    field.encoding["zlib"] = True
    assert resample(field, missing="nearest", **options).equals(plain)


def test_a_grid_that_is_carried_is_filled_at_its_nodes():
    field = ocean().assign_coords(lat=np.arange(-87.0, 90, 6) + np.sin(np.arange(30)))
    field = field.assign_coords(lon=field.lon + np.sin(field.lon))  # so that there are no ties
    found = resample(field, to={"depth": [10, 30]}, missing="nearest")
    expected = on_each_map(field.isel(depth=[1, 2]), {"lat": field.lat, "lon": field.lon})
    assert_array_equal(found, expected)


def test_between_times_and_levels_the_filled_maps_are_joined_linearly():
    field = ocean()
    field[:] = field.where(field[0, 0].notnull(), np.nan)
    maps = xr.DataArray(on_each_map(field), {"time": field.time, "depth": field.depth} | TO)
    to = {"time": [0.25, 2], "depth": [4.0, 65]}
    is_hole = resample(field, to=to | TO, missing="partial").isnull()
    expected = maps.interp(to).where(is_hole)
    found = resample(field, to=to | TO, missing="nearest")
    assert_allclose(found.where(is_hole), expected, rtol=1e-13)
    track = expected.stack(point=expected.dims).dropna("point")
    points = {dim: track[dim].values for dim in expected.dims}
    assert_allclose(interpolate(field, points, missing="nearest"), track, rtol=1e-13)


@pytest.mark.parametrize("memory", ["1GB", 30_000])
def test_an_empty_level_takes_the_nearest_but_an_empty_time_or_member_stays_empty(memory):
    field = ocean()
    field[0, 2] = field[1] = np.nan
    found = resample(field, to=TO, missing="nearest", memory=memory)
    assert_array_equal(found[0, 2], on_each_map(field[0, 1]))
    assert found[1].isnull().all()
    members = field.rename(depth="member").assign_coords(member=range(4))
    assert resample(members, to=TO, missing="nearest")[0, 2].isnull().all()


def test_within_a_reach_the_level_above_serves_and_the_land_stays():
    field = globe().t.expand_dims(depth=[0.0, 50, 60]).copy()
    field[:, :, :40] = np.nan
    field[1:, :, :80] = np.nan
    points = {"lat": 0.2, "lon": [60, 118.4, 180.1, 238.4]}
    found = interpolate(field, points, missing="nearest", reach="400km")
    expected = field.sel(lat=0).isel(lon=[20, 40, 60, 80]).values
    expected[1:] = expected[0, 0], *expected[0, 1:3], expected[1, 3]
    assert_array_equal(found[1:, [0, 2]], expected[1:, [0, 2]])
    assert_allclose(found[1:, [1, 3]], expected[1:, [1, 3]], rtol=1e-2)


def test_a_table_that_is_cut_between_levels_sees_them_all(cli):
    field = ocean()[0]
    field[3] = np.nan
    field.to_netcdf("a.nc")
    command = "interpolate a.nc --at lat=3.1 --missing nearest"
    whole = cli(command).numbers("t")
    assert np.isfinite(whole).all()
    assert_allclose(cli(f"{command} --memory 1000").numbers("t"), whole, rtol=1e-13)


def test_points_outside_stay_missing_and_all_are_counted(caplog):
    field = on(bent)
    field["t"][:10] = np.nan
    lat, lon = bent(np.array([0.1, 0.2, 0.9, -0.5]), 0.5)
    with caplog.at_level(logging.INFO):
        found = interpolate(field, {"lat": lat, "lon": lon}, missing="nearest")
    assert_array_equal(np.isnan(found.t), [0, 0, 0, 1])
    assert "2 filled from the nearest valid nodes, 1 missing in all" in caplog.text
    clamped = interpolate(field, {"lat": lat, "lon": lon}, missing="nearest", outside="clamp")
    assert clamped.t.notnull().all()


def test_one_search_serves_every_time_and_variable(monkeypatch):
    field = ocean()[0].expand_dims(time=range(20))
    searches, search = [], NearestSearch._searched
    monkeypatch.setattr(NearestSearch, "_searched", lambda *a: searches.append(1) or search(*a))
    resample(xr.Dataset({"a": field, "b": 2 * field}), to=TO, missing="nearest")
    assert len(searches) == field.sizes["depth"]


def test_land_that_grows_with_depth_and_then_recedes():
    field = ocean()[:1]
    heights = field[0, 0].fillna(3).rolling(lon=5, min_periods=1).mean()
    field[0] = [field[0, 0].where(heights < shore) for shore in (3, 2.2, 1.7, 2.5)]
    partial = resample(field, to=TO, missing="partial")
    found = resample(field, to=TO, missing="nearest")
    assert_array_equal(found, partial.fillna(on_each_map(field)))


def test_a_curved_grid_that_is_refined_measures_true_distances():
    field = on(polar)
    field["t"] = with_land(field.t)
    partial = resample(field, factor=3, missing="partial")
    found = resample(field, factor=3, missing="nearest").t.values.ravel()
    filled = nearest(field.t.values, (field.lat, field.lon), (partial.lat, partial.lon))
    assert_array_equal(found, partial.t.fillna(filled.reshape(partial.t.shape)).values.ravel())


def test_a_vector_keeps_its_bearing_where_the_axes_turn_round():
    """A grid that is bent into a horseshoe, as an ocean's is across its fold."""
    radius, angle = np.meshgrid(np.linspace(0.1, 0.3, 12), np.linspace(0, 6, 200), indexing="ij")
    field = curvilinear(radius * np.sin(angle), radius * np.cos(angle)).drop_vars("t")
    east = (-np.sin(angle), np.cos(angle))  # along the two axes
    field = field.assign(u=(("j", "i"), east[0]), v=(("j", "i"), east[1])).where(angle > 2)
    points = {"lat": 0.2 * np.sin([0.1, 1.5]), "lon": 0.2 * np.cos([0.1, 1.5])}
    found = interpolate(field, points, vector=("u", "v"), missing="nearest")
    assert_allclose([found.u, found.v], [[1, 1], [0, 0]], atol=1e-4)


def test_model_levels_are_filled_before_their_columns_and_only_where_needed():
    field = hybrid()
    field["t"][..., :3] = field["ps"][..., :2] = np.nan
    field["t"][:, -2:, 4:, 5:] = np.nan
    to = {"pressure": [3e4, 6e4, 8.8e4, 2e5]}
    partial = resample(field, to=to, var="t", missing="partial").t
    found = resample(field, to=to, var="t", missing="nearest").t
    assert_array_equal(found.where(partial.notnull()), partial)
    assert found[:, :3].notnull().all()
    assert found[:, 3].isnull().all()  # it is under the ground
    moved = field.assign(t=field.t.isel(lon=[3] * 8).assign_coords(lon=field.lon))
    assert_allclose(found[..., 2], resample(moved, to=to, var="t").t[..., 2], rtol=1e-13)


def test_categories_complex_numbers_bounds_and_slopes():
    codes = line(np.array([3, -1, -1, -1, 7], "i2"), flag_values=[3, 7], _FillValue=-1)
    assert interpolate(codes, {"x": [1.2, 2.9]}, missing="nearest").f.values.tolist() == [3, 7]
    values = np.array([1 + 2j, np.nan, np.nan, np.nan, 5j])
    assert_array_equal(
        interpolate(line(values).f, {"x": [1.5, 3]}, missing="nearest"), [1 + 2j, 5j]
    )
    found = interpolate(line(values.imag + 0 * values.real), {"x": 3}, missing="nearest", **SLOPE)
    assert found.f == 4
    assert found.df_dx.isnull()


SLOPE = {"clip": (0, 4), "gradient": True}


def test_a_plain_periodic_array_in_lengths():
    x = xr.Variable("x", np.arange(10.0), {"units": "km"})
    y = xr.Variable("y", 3000 * np.arange(4.0), {"units": "m"})
    field = xr.DataArray(np.full((4, 10), np.nan), {"y": y, "x": x})
    field[0, 8], field[1, 0] = 1, 2
    points, options = {"x": 0, "y": 0}, {"missing": "nearest"}
    assert interpolate(field, points, **options) == 2
    assert interpolate(field, points, periodic="x", **options) == 1
    assert interpolate(field, points, periodic="x", reach="1999m", **options).isnull()


def test_clamped_means_beyond_the_grid_are_filled_without_a_warning(caplog):
    field = globe(np.arange(0.0, 30, 3), np.arange(0.0, 30, 3))
    rules = {"method": "average", "missing": "nearest", "outside": "clamp"}
    found = resample(field, to={"lat": [24, 27, 30, 33]}, **rules)
    assert_allclose(found.t[-1], field.t[-1])
    assert "no means" not in caplog.text


def test_means_are_filled_and_their_cover_stays_zero():
    field = ocean()[0, 0]
    plain = resample(field, like="global_5", method="conservative", cover=True)
    found = resample(field, like="global_5", method="conservative", cover=True, missing="nearest")
    assert found.t.notnull().all()
    xr.testing.assert_equal(found.assign(t=found.t.where(plain.t_cover > 0)), plain)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reach": 50}, "unit of length"),
        ({"reach": "50"}, "unit of length"),
        ({"reach": "5deg"}, "unit of length"),
        ({"reach": "-5km"}, "unit of length"),
        ({"reach": "5km", "missing": "partial"}, "give that too"),
        ({"method": "sum"}, "add to their total"),
        ({"method": "average", "min_cover": 0.5}, "give one of them"),
    ],
)
def test_what_cannot_apply_is_refused(options, words):
    with pytest.raises(CallError, match=words):
        resample(globe(), factor=2, **{"missing": "nearest"} | options)


def test_a_reach_needs_axes_that_are_lengths_or_places():
    with pytest.raises(CallError, match="x cannot be measured"):
        resample(line(np.ones(4)), factor=2, missing="nearest", reach="5km")
    meridian = xr.DataArray([1, np.nan, np.nan], {"lat": ("lat", [0, 1, 2], NORTH)})
    meridian = meridian.assign_coords(lon=((), 5, EAST))
    found = resample(meridian, factor=1, missing="nearest", reach="120km")
    assert_array_equal(found, [1, 1, np.nan])
