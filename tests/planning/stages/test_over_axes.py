"""Means and totals along a field's own axes."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cell_means import box_areas, boxes, cells, line_means, pairs, showers, total, world
from curved_grids import projected, rotated
from made import globe
from model_levels import hybrid
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Proj

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError
from gridspline_cli.planning.blocks import Block

METHODS = ["conservative", "average"]


def gentle(lat, lon):
    return 2 + np.cos(np.radians(lat)) ** 2 * np.cos(np.radians(2 * lon))


def overlap_matrix(new, old):
    high, low = np.minimum(new[:, 1:], old[:, 1]), np.maximum(new[:, :1], old[:, 0])
    return (high - low).clip(0)


def test_average_weighs_by_overlaps(path):
    rng = np.random.default_rng(1)
    old = np.cumsum(rng.uniform(0.2, 2, 30))
    new = np.sort(rng.uniform(old[0], old[-1], 12))
    values, weights = rng.normal(size=29), overlap_matrix(pairs(new), pairs(old))
    found = resample(cells(old, values), like=cells(new, np.zeros(11)), method="average")
    assert_allclose(found.f, weights @ values / weights.sum(axis=1), rtol=0, atol=1e-14)
    assert_array_equal(found.x_bnds, pairs(new))


@pytest.mark.parametrize(("n", "q", "degree"), [(3, 4, 1), (5, 6, 3), (7, 8, 5)])
def test_polynomials_are_exact_on_uneven_cells_to_the_ends(path, n, q, degree):
    edges = np.cumsum(np.random.default_rng(2).uniform(0.7, 1.3, 16))
    polynomial = np.polynomial.Polynomial(np.arange(1.0, degree + 2), domain=edges[[0, -1]])
    field = cells(edges, line_means(polynomial, pairs(edges)) - 100)
    found = resample(field, size=41, method="conservative", n=n, q=q)
    assert_allclose(found.f + 100, line_means(polynomial, found.x_bnds.values), atol=2e-10)


@pytest.mark.parametrize(("n", "q", "error"), [(3, 4, 3e-5), (5, 6, 2e-8), (5, 8, 2e-11)])
def test_a_smooth_globe(path, n, q, error):
    like = world(256, 512, gentle)
    found = resample(world(180, 360, gentle), like=like, method="conservative", n=n, q=q)
    assert np.sqrt(((found.t / like.t - 1) ** 2).mean()) < error


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", METHODS)
def test_totals_signs_and_bounds_hold_under_changing_masks(path, method, seed):
    rng = np.random.default_rng(seed)
    lat = np.r_[-90, np.sort(rng.uniform(-88, 88, 14)), 90][:: rng.choice([1, -1])]
    lon = np.r_[0, np.sort(rng.uniform(2, 358, 20)), 360] + rng.uniform(-180, 0)
    field = showers(boxes(lat, lon), seed=seed)
    field["t"] = field.t.clip(max=5)
    like, clip = world(*rng.integers(3, 60, 2)), [None, (0, 5), "cell"][seed % 3]
    found = resample(field, like=like, method=method, cover=True, clip=clip)
    assert_allclose(total(found, box_areas(like)), total(field, box_areas(field)), rtol=1e-13)
    assert found.t.min() >= 0
    assert not clip or found.t.max() <= 5 + 1e-14
    valid = field.t.notnull() * 1.0
    assert_allclose(
        total(found.t_cover.to_dataset(name="t"), box_areas(like)),
        total(field.assign(t=valid), box_areas(field)),
        rtol=1e-13,
    )
    constant = resample(field.assign(t=field.t * 0 + 7.3), like=like, method=method)
    assert_allclose(constant.t, found.t * 0 + 7.3, rtol=1e-15)


def test_random_signs_stay_within_seven_at_the_poles_too(path):
    field = world(18, 36)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (30, 18, 36))
    found = resample(field.assign(t=(("k", "lat", "lon"), signs)), factor=16, method="conservative")
    assert 2 < np.abs(found.t).max() < 7


def test_splitting_cells_averages_back(path):
    field = showers(world(9, 12))
    fine = resample(field, factor=3, method="conservative")
    assert fine.t.shape == (4, 27, 36)
    assert_allclose(resample(fine, like=field, method="average").t, field.t, rtol=1e-12, atol=1e-15)
    assert np.nanmax(np.abs(np.diff(fine.t[..., :3]))) > 0.01  # and not as blocks


@pytest.mark.parametrize("method", [*METHODS, "sum"])
def test_results_are_the_same_however_the_field_is_cut(path, method):
    field = showers(world(24, 40), slices=6).assign_coords(time=np.arange(6.0))
    options = {
        "like": world(31, 22, west=-180),
        "size": {"time": 4},
        "method": method,
        "cover": True,
    }
    whole = resample(field, **options)
    xr.testing.assert_identical(resample(field, memory="30kB", threads=1, **options), whole)
    lazy = resample(field.chunk(time=2, lat=7, lon=13), **options)
    assert lazy.t.chunks
    xr.testing.assert_identical(lazy.compute(), whole)


@pytest.mark.parametrize("method", [*METHODS, "sum"])
def test_a_periodic_cube_is_cut_across_its_seams(path, method, monkeypatch):
    cube = xr.DataArray(np.random.default_rng(4).normal(size=(40, 44, 48)), dims=("x", "y", "z"))
    cube[0, 1, 2] = np.nan
    options = {"size": {"x": 50, "y": 31, "z": 60}, "periodic": "all", "method": method}
    whole, sizes, read = resample(cube, **options), [], Block.stored
    monkeypatch.setattr(Block, "stored", lambda b: sizes.append(b.stored_bytes) or read(b))
    assert_allclose(resample(cube, memory="400kB", **options), whole, rtol=0, atol=1e-13)
    assert 0 < max(sizes) < cube.nbytes / 8
    assert_allclose(resample(cube.chunk(20), **options), whole, rtol=0, atol=1e-13)


def test_a_new_cell_that_would_not_fit_in_memory_is_refused():
    huge = xr.DataArray(np.broadcast_to(1.0, (7000, 7000)), dims=("y", "x"))
    with pytest.raises(CallError, match=r'one new cell holds 49,000,000 .* memory="2GB"'):
        resample(huge, size=1, method="average")


def test_a_region_gets_the_values_that_the_whole_gives(path):
    field = world(18, 24)
    whole = resample(field, like=world(45, 90), method="conservative")
    part = whole.isel(lat=slice(7, 20), lon=slice(50, 61))
    assert_allclose(resample(field, like=part, method="conservative").t, part.t, atol=1e-13)


def test_cover_counts_the_part_of_a_cell_that_lies_off_the_grid():
    field, like = cells([0, 1, 2, 3], [1, np.nan, 3]), cells([-1, 1, 1.5, 2.5, 5, 6], [0] * 5)
    found = resample(field, like=like, method="average", cover=True)
    assert_array_equal(found.f, [1, np.nan, 3, 3, np.nan])
    assert_allclose(found.f_cover, [0.5, 0, 0.5, 0.2, 0])
    half = resample(field, like=like, method="average", min_cover=0.5)
    assert_array_equal(half.f, [1, np.nan, 3, np.nan, np.nan])
    assert resample(field, like=like, method="average", missing="strict").f.isnull().all()


def test_cells_off_the_grid_are_never_made_up(caplog):
    field, like = cells([0, 1, 2], [1, 3]), cells([-2, -1, 1], [0, 0])
    assert_array_equal(resample(field, like=like, method="average", outside="clamp").f, [np.nan, 1])
    assert "no means or totals beyond the old cells of x" in caplog.text


def test_zonal_means():
    field = world(18, 36)
    found = resample(field, like="zonal_10", method="conservative")
    assert_allclose(found.t[:, 0], field.t.mean("lon"), rtol=0, atol=1e-14)
    assert_array_equal(found.lon_bnds, [[-180, 180]])


def test_a_description_gives_its_bounds(cli):
    field, like = world(18, 36), boxes([-30, 0, 60], [0, 10, 100])
    field.to_netcdf("field.nc")
    Path("grid.txt").write_text(
        "gridtype = lonlat\nxsize = 2\nysize = 2\nxvals = 5 55\nyvals = -15 30\n"
        "xbounds = 0 10 10 100\nybounds = -30 0 0 60\n"
    )
    cli("resample field.nc --like grid.txt --method average -o out.nc")
    assert_allclose(xr.load_dataset("out.nc").t, like.t, rtol=0, atol=1e-9)


def test_a_repeated_seam_and_rows_on_the_poles_count_once():
    field = globe(lon=np.arange(-180.0, 181, 3))
    found = resample(field, size=1, method="conservative")
    lat = np.radians(np.r_[-90, np.arange(-88.5, 90, 3), 90])
    assert_allclose(found.t, np.diff(np.sin(lat)) @ field.t[:, 1:].mean("lon").values / 2, 1e-14)


def months(values, year=2000):
    edges = pd.date_range(f"{year}-01-01", periods=len(values) + 1, freq="MS").values
    time = "time", edges[:-1], {"bounds": "time_bnds"}
    bounds = ("time", "bnds"), np.column_stack([edges[:-1], edges[1:]])
    return xr.Dataset({"f": ("time", values), "time_bnds": bounds}, {"time": time})


def test_monthly_means_become_days_that_average_back(path):
    def season(day):
        return 10 * np.sin(2 * np.pi * day / 365.25)

    days = (months(np.zeros(36)).time_bnds - np.datetime64("2000")).values / np.timedelta64(1, "D")
    field = months(line_means(season, days))
    daily = resample(field, step={"time": "1d"}, method="conservative")
    assert daily.time[0] == np.datetime64("2000-01-01T12")
    assert_allclose(daily.f.resample(time="MS").mean(), field.f, atol=1e-13)
    assert np.abs(daily.f - line_means(season, pairs(np.arange(1097))))[31:-31].max() < 0.03
    assert daily.f.cell_methods == "time: mean"
    back = resample(daily, step={"time": "1month"}, method="average")
    assert_array_equal(back.time_bnds, field.time_bnds)
    assert_allclose(back.f, field.f, atol=1e-13)
    yearly = resample(daily.isel(time=slice(100, None)), step={"time": "year"}, method="sum")
    assert_allclose(yearly.f, daily.f[100:].groupby("time.year").sum(), atol=1e-10)


@pytest.mark.parametrize("method", [*METHODS, "sum"])
def test_a_declared_sum_is_added_up_under_any_method(path, method):
    rain = np.random.default_rng(3).exponential(size=60)
    rain[30] = np.nan
    field = cells(np.arange(61), rain, "time", units="hours since 2000-01-01")
    field.f.attrs["cell_methods"] = "time: sum"
    found = resample(field, step={"time": "1d"}, method=method, cover=True)
    assert_allclose(found.f, np.add.reduceat(np.nan_to_num(rain), [0, 24, 48]), rtol=1e-14)
    assert_allclose(found.f_cover, [1, 23 / 24, 1])
    assert_array_equal(found.time_bnds, [[0, 24], [24, 48], [48, 60]])
    assert found.f.cell_methods == "time: sum"


def test_amounts_are_shared_by_area(path):
    field, like = world(12, 18), world(17, 31)
    found = resample(field.assign(t=box_areas(field)), like=like, method="sum")
    assert_allclose(found.t, box_areas(like), rtol=1e-13)
    assert found.t.cell_methods == "area: sum"
    people = showers(field)
    found = resample(people, like=like, method="sum")
    assert_allclose(found.t.sum(["lat", "lon"]), people.t.sum(["lat", "lon"]), rtol=1e-13)


def test_a_sum_in_time_is_a_mean_in_space():
    field = showers(world(6, 8), slices=1).isel(time=[0] * 6).assign_coords(time=np.arange(6.0))
    field.t.attrs["cell_methods"] = "area: mean time: sum"
    found = resample(field, like=world(4, 5), size={"time": 2}, method="conservative", cover=True)
    one = resample(field.isel(time=0), like=world(4, 5), method="conservative", cover=True)
    assert_allclose(found.t[1], 3 * one.t, rtol=1e-13)
    assert_allclose(found.t_cover[1], one.t_cover, rtol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("summed", ["time", "area"])
def test_a_total_is_kept_by_sums_and_means_together(path, summed, method):
    field, like = showers(world(6, 8), slices=7).assign_coords(time=np.arange(7.0)), world(7, 5)
    field.t[2] = np.nan
    field.t.attrs["cell_methods"] = f"{summed}: sum"
    found = resample(field, like=like, to={"time": [0.5, 3.5, 6.5]}, method=method, cover=True)
    old, new = (box_areas(field), box_areas(like)) if summed == "time" else (1, 3)
    assert_allclose((found.t * found.t_cover * new).sum(), (field.t * old).sum(), rtol=1e-13)


def test_a_gap_along_a_summed_axis_counts_against_the_least_cover():
    hours = {"time": np.arange(4.0), "x": [0.0, 1]}
    rain = xr.DataArray(np.ones((4, 2)), hours, attrs={"cell_methods": "time: sum"}, name="rain")
    rain[3] = np.nan
    options = {"size": {"time": 2, "x": 1}, "method": "average"}
    assert_array_equal(resample(rain, **options)[:, 0], [2, 1])
    assert_array_equal(resample(rain, min_cover=0.9, **options)[:, 0], [2, np.nan])


def test_a_second_step_is_warned_of_the_cover_of_the_first(caplog):
    field = showers(world(12, 18))
    resample(field.assign(t_cover=field.t), size=6, method="average")  # as snow has its own
    first = resample(field, size=6, method="average", cover=True)
    assert "not weighed" not in caplog.text
    resample(first, size=3, method="average")
    assert "not weighed by t_cover" in caplog.text


@pytest.mark.parametrize(("last", "is_told"), [(330, False), (360, True)])
def test_cells_that_go_round_twice_are_told_of(last, is_told, caplog):
    resample(world(6, 8), to={"lon": slice(0, last, 30)}, method="sum")
    assert ("go round more than once" in caplog.text) == is_told


def test_an_average_is_not_warned_of_a_spline_s_noise(caplog):
    field = cells(np.r_[0, 1, 2, 3, 4, 5, 6, 500, 501], np.arange(8))
    resample(field, size=9, method={"x": "average"})
    assert not caplog.text


def test_each_variable_and_axis_may_have_its_own_method():
    field = showers(world(12, 18), slices=1).isel(time=0).rename(t="rain")
    field = field.assign(t=world(12, 18).t, ice=field.rain.clip(max=1))
    like, methods = world(20, 30), {"rain": "average", "ice": "conservative", "*": "cubic"}
    found = resample(field, like=like, method=methods, clip={"ice": (0, 1)})
    assert_array_equal(found.rain, resample(field, like=like, method="average").rain)
    assert_array_equal(found.t, resample(field, like=like, method="cubic").t)
    assert found.ice.max() <= 1 < found.rain.max()
    rising = (field.t * xr.DataArray([1.0, 3.0], {"time": [0.0, 1.0]})).transpose("time", ...)
    methods = {"*": "conservative", "time": "linear"}
    between = resample(field.assign(t=rising), like=like, to={"time": [0.5]}, method=methods)
    assert_allclose(between.t[0], 2 * resample(field, like=like, method="conservative").t, 1e-14)


def test_model_levels_are_conserved_across_and_then_sampled():
    field, to = hybrid(), {"pressure": [5e4, 7e4]}
    found = resample(field, size=3, to=to, method={"*": "average", "pressure": "quintic"})
    assert_allclose(found.t, resample(resample(field, size=3, method="average"), to=to).t, 1e-12)
    with pytest.raises(CallError, match=r"pressure.*quintic"):
        resample(field, size=3, to=to, method="average")


def test_a_rotated_grid_has_the_areas_of_its_own_sphere():
    field = rotated()
    weights = np.cos(np.radians(field.rlat))
    assert_allclose(
        resample(field, size=1, method="average").t, field.t.weighted(weights).mean(), 1e-14
    )


def test_a_projected_grid_is_weighed_by_true_areas(path):
    proj, y, x = "+proj=merc +R=6370000", np.arange(4e6, 9e6, 2.5e5), np.arange(0, 3e6, 2.5e5)
    field = projected(proj, {"proj4": proj}, y, x)
    lat = Proj(proj)(0 * np.append(y, 0), np.append(y, 9e6) - 1.25e5, inverse=True)[1]
    areas = xr.DataArray(np.diff(np.sin(np.radians(lat))), dims="y")
    found = resample(field, size=1, method="average", cover=True)
    assert_allclose(found.t, field.t.weighted(areas).mean(), rtol=2e-6)
    assert abs(found.t / field.t.mean() - 1) > 5e-4
    assert_allclose(found.t_cover, 1, rtol=1e-14)


def test_a_fine_raster_gets_plain_block_means():
    field = projected(y=np.arange(6.0) * 10, x=np.arange(8.0) * 10)
    assert_allclose(
        resample(field, step=20, method="average").t, field.t.coarsen(y=2, x=2).mean(), 1e-15
    )


def test_categories_take_the_nearest_node():
    field = cells(np.arange(7), np.arange(6))
    field["kind"] = "x", np.array([1, 2, 3, 1, 2, 3], "i1"), {"flag_values": [1, 2, 3]}
    assert_array_equal(
        resample(field, factor=2, method="conservative").kind, field.kind.values.repeat(2)
    )


def test_old_cells_beyond_the_clip_are_told_of(caplog):
    found = resample(
        cells(np.arange(5), [0, 1, 2, 9]), factor=2, method="conservative", clip=(0, 5)
    )
    assert found.f.max() == 5
    assert "totals may have changed" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": True}, "no derivatives"),
        ({"log": "x"}, "would not keep the totals"),
        ({"hermite": True, "method": {"x": "average"}}, "Hermite"),
        ({"method": "sum", "clip": (0, 1)}, "only by 0"),
        ({"method": "average", "n": 3}, "both choose the scheme"),
        ({"method": "cubic", "cover": True}, "is for the cells of"),
        ({"min_cover": 50}, "from 0 to 1"),
        ({"size": None, "to": {"x": [2.0]}}, "one node, which has no cell"),
        ({"clip": {"g": (0, 1)}}, "clip"),
    ],
)
def test_what_cannot_be_conserved_is_refused(options, message):
    with pytest.raises(CallError, match=message):
        resample(
            cells(np.arange(1, 8), np.arange(6)), **{"size": 3, "method": "conservative"} | options
        )


def test_points_have_no_cells():
    with pytest.raises(CallError, match="use resample"):
        interpolate(cells([0, 1, 2], [1, 2]), {"x": [1]}, method="average")


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
@pytest.mark.parametrize("like", ["r50x31", "global_2", "n16"])
def test_average_is_what_cdo_gives(cli, like):
    showers(globe()).to_netcdf("rain.nc")
    cli(f"resample rain.nc --like {like} --method average -o ours.nc")
    subprocess.run(["cdo", "-s", f"remapcon,{like}", "rain.nc", "theirs.nc"], check=True)
    ours, theirs = (xr.load_dataset(name).t.values for name in ("ours.nc", "theirs.nc"))
    assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
