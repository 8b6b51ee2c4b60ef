"""Means and totals between horizontal grids that are not aligned."""

from functools import partial
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr
from cell_means import box_areas, boxes, quad_areas, showers, total, world
from curved_grids import bent, curvilinear, polar, projected, rotated, wrf
from meshes import tripolar
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import resample
from gridspline_cli.errors import CallError, DataError

#: As plain Python the loops over polygons are slow, so one small test compares the two paths.
compiled = pytest.mark.parametrize("path", ["compiled"], indirect=True)
#: A parallel is followed by arcs, whose cells have the areas of true boxes to about this much.
ARCS = 1e-9


def with_corners(shape, rows=20, columns=24, order=(0, 1, 2, 3)):
    """The smooth field at the nodes of a grid from a formula, with the grid's corners."""
    s, t = np.ix_((np.arange(rows) + 0.5) / rows, (np.arange(columns) + 0.5) / columns)
    field, around = curvilinear(*shape(s, t)), np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    corners = np.stack([shape(s + a / 2 / rows, t + b / 2 / columns) for a, b in around], axis=-1)
    for name, values in zip(("lat", "lon"), corners, strict=True):
        field[name].attrs["bounds"] = f"{name}_bnds"
        field[f"{name}_bnds"] = ("j", "i", "corner"), values[..., order]
    return field


def areas_of(field):
    return xr.DataArray(quad_areas(field.lat_bnds.values, field.lon_bnds.values), dims=("j", "i"))


def without_corners(field):
    return field.drop_vars(["lat_bnds", "lon_bnds"])


@compiled
@pytest.mark.parametrize("method", ["conservative", "average"])
@pytest.mark.parametrize("shape", [bent, polar])
def test_totals_and_signs_hold_from_a_curved_grid(path, shape, method):
    field, like = showers(with_corners(shape)), world(90, 120)
    found = resample(field, like=like, method=method, cover=True)
    assert_allclose(total(found, box_areas(like)), total(field, areas_of(field)), rtol=ARCS)
    assert found.t.min() >= 0
    assert found.t.cell_methods == "area: mean"
    assert_array_equal(found.lat_bnds, like.lat_bnds)


@compiled
@pytest.mark.parametrize("clip", [None, (0, 5), "cell"])
def test_between_curved_grids_totals_hold_to_rounding(path, clip):
    field = showers(with_corners(lambda s, t: polar(0.3 + 0.4 * t, 0.3 + 0.4 * s - 0.1 * t)))
    field["t"], like = field.t.clip(max=5), with_corners(polar, 61, 55)
    found = resample(field, like=like, method="conservative", cover=True, clip=clip)
    assert_allclose(total(found, areas_of(like)), total(field, areas_of(field)), rtol=1e-12)
    assert not clip or found.t.max() <= 5 + 1e-14
    constant = resample(field.assign(t=field.t * 0 + 7.3), like=like, method="conservative")
    assert_allclose(constant.t, found.t * 0 + 7.3, rtol=1e-14)


@compiled
def test_means_that_rest_on_a_bound_are_not_called_past_it(path, caplog):
    field, like = showers(world(18, 36)), with_corners(polar, 50, 50)
    ice = field.assign(t=field.t.clip(max=1) * 100)
    assert resample(ice, like=like, method="conservative", clip=(0, 100)).t.max() == 100
    assert not caplog.text
    resample(ice, like=like, method="conservative", clip=(0, 99))
    assert "totals may have changed" in caplog.text


@compiled
def test_zonal_means_of_a_curved_grid(path):
    field = showers(with_corners(polar))
    found = resample(field, like="zonal_5", method="conservative", cover=True)
    assert found.t.shape == (4, 36, 1)
    assert_allclose(total(found, box_areas(found)), total(field, areas_of(field)), rtol=ARCS)


@compiled
def test_the_spline_is_far_more_accurate_than_the_average(path):
    field, like = (
        with_corners(bent, 50, 60),
        boxes(np.arange(20, 40, 0.4), np.arange(170, 195, 0.4)),
    )
    errors = [
        np.abs(resample(field, like=like, method=method).t - like.t).median()
        for method in ("conservative", "average")
    ]
    assert errors[0] < errors[1] / 50


@compiled
@pytest.mark.parametrize("order", [(3, 2, 1, 0), (0, 1, 3, 2), (2, 3, 0, 1)])
def test_corners_may_come_in_any_order(path, order):
    found = resample(with_corners(bent, order=order), like="r90x45", method="average")
    assert_allclose(found.t, resample(with_corners(bent), like="r90x45", method="average").t, 1e-12)


@compiled
@pytest.mark.parametrize("shape", [bent, polar])
def test_corners_are_inferred_with_a_note(path, shape, caplog):
    caplog.set_level("INFO")
    field, like = with_corners(shape, 40, 48), world(60, 90)
    found = resample(without_corners(field), like=like, method="conservative", cover=True)
    assert "inferred" in caplog.text
    assert_allclose(total(found, box_areas(like)), total(field, areas_of(field)), rtol=3e-4)


@compiled
@pytest.mark.parametrize(
    ("pivot", "halo_rows", "halo_columns"), [(0, 1, 2), (0.5, 1, 2), (0.5, 0, 0)]
)
def test_folds_and_halos_count_once(path, pivot, halo_rows, halo_columns):
    field = curvilinear(*tripolar(pivot, halo_rows, halo_columns))
    cap = boxes(np.arange(30, 91, 2), np.arange(0, 361, 5))
    found = resample(field, like=cap, method="conservative", cover=True)
    assert_allclose(found.t_cover, 1, atol=1e-6)
    assert np.abs(found.t - cap.t).max() < 0.02
    back = resample(world(60, 120), like=field, method="conservative", cover=True)
    # A node on one of the fold's two poles has a cell with no area. The halo repeats one of them.
    has_area = back.t.notnull().values
    assert (~has_area).sum() == (0 if pivot else 3)
    assert_allclose(back.t_cover.values[has_area], 1, atol=1e-6)
    assert np.abs(back.t - field.t).max() < 0.03


@compiled
def test_to_a_curved_grid_the_result_has_corners(path):
    like = with_corners(polar, 40, 48)
    found = resample(world(90, 180), like=without_corners(like), method="conservative")
    errors = np.abs(areas_of(found) / areas_of(like) - 1)
    assert errors[1:-1, 1:-1].max() < 2e-3  # inferred corners are of second order,
    assert errors.max() < 6e-3  # and of first at the edge
    assert np.abs(found.t - like.t).max() < 3e-3  # in the old grid's polar cells
    assert np.abs(found.t - like.t).median() < 2e-4


@compiled
@pytest.mark.parametrize("make", [rotated, projected])
def test_to_and_from_a_mapping(path, make):
    field, fine = make(), boxes(np.arange(30, 70.1, 0.5), np.arange(-15, 50.1, 0.5))
    there = resample(fine, like=field, method="conservative", cover=True)
    assert np.abs(there.t - field.t).max() < 2e-4
    assert all(there[dim].bounds in there for dim in field.t.dims)
    back = resample(field, like=fine, method="conservative", min_cover=1)
    assert np.abs(back.t - fine.t).median() < 2e-4


@compiled
def test_a_rotated_grid_keeps_its_true_total(path):
    field = showers(rotated())
    found = resample(field, step={"lat": 2.5, "lon": 2.5}, method="conservative", cover=True)
    assert not (found.lat_bnds % 2.5).any()
    areas = 2 * np.sin(np.radians(0.5)) * np.radians(1) * np.cos(np.radians(field.rlat))
    areas = areas * xr.ones_like(field.rlon)
    assert_allclose(total(found, box_areas(found)), total(field, areas), rtol=ARCS)


@compiled
def test_amounts_keep_their_sum_and_follow_areas(path):
    field, like = with_corners(bent), boxes(np.arange(0, 60, 0.7), np.arange(150, 215, 0.7))
    people = showers(field)
    found = resample(people, like=like, method="sum")
    assert_allclose(found.t.sum(["lat", "lon"]), people.t.sum(["j", "i"]), rtol=1e-12)
    found = resample(field.assign(t=areas_of(field)), like=like, method="sum", min_cover=1)
    assert np.abs(found.t / box_areas(like) - 1).max() < ARCS
    coarse = world(30, 60)
    found = resample(coarse.assign(t=box_areas(coarse)), like=field, method="sum")
    assert_allclose(found.t, areas_of(field), rtol=ARCS)


@compiled
@pytest.mark.parametrize("names", ["area", "lat: lon", "longitude: latitude"])
@pytest.mark.parametrize("make", [partial(with_corners, bent), rotated, partial(world, 9, 12)])
def test_sums_are_declared_by_any_name_of_the_area(path, make, names):
    field = showers(make())
    field.t.attrs["cell_methods"] = f"{names}: sum"
    found = resample(field, like="r40x20", method="conservative")
    assert_allclose(found.t.sum(), field.t.sum(), rtol=1e-12)
    assert found.t.cell_methods == f"{names}: sum"


@compiled
@pytest.mark.parametrize("summed", ["time", "area"])
def test_a_total_is_kept_by_sums_and_means_together(path, summed):
    field, like = showers(with_corners(bent), 6).assign_coords(time=np.arange(6.0)), world(60, 90)
    field.t.attrs["cell_methods"] = f"{summed}: sum"
    found = resample(field, like=like, size={"time": 4}, method="conservative", cover=True)
    old, new = (areas_of(field), box_areas(like)) if summed == "time" else (1, 1.5)
    assert_allclose((found.t * found.t_cover * new).sum(), (field.t * old).sum(), rtol=ARCS)


@compiled
@pytest.mark.parametrize("method", ["conservative", "sum"])
def test_results_are_the_same_however_the_field_is_cut(path, method, monkeypatch):
    field = showers(with_corners(polar), slices=6).assign_coords(time=np.arange(6.0))
    options = {"like": "r120x60", "size": {"time": 4}, "method": method, "cover": True}
    whole = resample(field, **options)
    monkeypatch.setattr("gridspline_cli.planning.stages.over_cells._FEW_OVERLAPS", 3000)
    xr.testing.assert_allclose(
        resample(field, memory="1MB", **options), whole, rtol=1e-11, atol=1e-13
    )
    lazy = resample(field.chunk(time=2, j=7, i=13), **options)
    assert lazy.t.chunks
    xr.testing.assert_allclose(lazy.compute(), whole, rtol=1e-11, atol=1e-13)


@compiled
def test_staggered_winds_are_conserved_and_then_turned(path):
    field = wrf()
    options = {"step": {"lat": 1, "lon": 1}, "vector": ("U", "V"), "min_cover": 1, "cover": True}
    found = resample(field, method="conservative", **options)
    assert found.U.count() > 4
    # Means are turned by the angle at the cell's centre, which is right to second order.
    assert np.hypot(found.U - 3, found.V - 4).max() < 2e-3
    assert_array_equal(found.U_cover > 0, found.U.notnull())


def test_in_a_plane(path):
    j, i = np.mgrid[:5, :6]
    x, y = i + 0.3 * j, 1.0 * j
    field = xr.Dataset({"t": (("j", "i"), 2 * x - y)}, {"x": (("j", "i"), x), "y": (("j", "i"), y)})
    to = {"x": [2.5, 3.2, 3.9], "y": [1.6, 2.3]}
    found = resample(field, to=to, method="conservative")
    assert_allclose(found.t, (2 * found.x - found.y).transpose(*found.t.dims), atol=1e-12)
    found = resample(field, step={"x": 2, "y": 2}, method="average", cover=True)
    assert_allclose((found.t * found.t_cover).sum() * 4, field.t.sum(), rtol=1e-13)


@compiled
def test_one_method_is_needed_for_both_horizontal_axes(path):
    with pytest.raises(CallError, match="one method along both"):
        resample(with_corners(bent), like="r36x18", method={"j": "average"})
    with pytest.raises(DataError, match="outside"):
        resample(with_corners(bent), like="r36x18", method="average", outside="error")


@compiled
def test_a_data_array_stays_one(path):
    for like in (world(18, 36), projected(), with_corners(bent)):
        found = resample(world(30, 60).t, like=like, method="conservative")
        whole = resample(world(30, 60), like=like, method="conservative")
        assert_allclose(found, whole.t, rtol=1e-13)
        assert not any("bounds" in c.attrs for c in found.coords.values())


@compiled
def test_cells_are_shifted_with_their_datum(path):
    edges = np.arange(0, 0.0301, 0.001)
    like = boxes(52 + edges[10:20], edges[10:20])
    field = boxes(52 + edges, edges, lambda lat, lon: lon + 0 * lat)
    for dataset, code in ((field, 4277), (like, 4326)):
        dataset["crs"] = (), 0, pyproj.CRS(code).to_cf()
        dataset.t.attrs["grid_mapping"] = "crs"
    _, lon = pyproj.Transformer.from_crs(4326, 4277).transform(*xr.broadcast(like.lat, like.lon))
    assert np.abs(lon - like.lon.values).min() > 1e-3
    assert_allclose(resample(field, like=like, method="conservative").t, lon, atol=1e-8)


@compiled
def test_a_plane_in_other_units(path):
    j, i = np.mgrid[:9, :9]
    field = xr.Dataset({"t": (("y", "x"), 2.0 * i - j)})
    field = field.assign_coords({d: (d, 1000.0 * np.arange(9), {"units": "m"}) for d in "yx"})
    x, y = 3 + 0.5 * i[:3, :4] + 0.1 * j[:3, :4], 3 + 0.7 * j[:3, :4]
    nodes = {name: (("j", "i"), z, {"units": "km"}) for name, z in (("x", x), ("y", y))}
    like = xr.Dataset({"t": (("j", "i"), x)}, nodes)
    assert_allclose(resample(field, like=like, method="conservative").t, 2 * x - y, atol=1e-12)


@compiled
def test_the_command_draws_means(path, cli):
    cli("resample curved.nc --var sst --like global_1 --method conservative -o a.nc --plot a.png")
    cli("resample globe.nc --step 10,time=12h --method sum --cover -o b.nc --plot b.png")
    assert xr.load_dataset("b.nc").t2m.cell_methods.endswith("sum")
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("a.png", "b.png"))
