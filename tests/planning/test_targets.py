"""The grids that `resample` makes, and what it keeps."""

import numpy as np
import pytest
import xarray as xr
from made import globe, line, series, smooth
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, DataError


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_factor_keeps_the_nodes_bit_for_bit(path, dtype):
    field = globe(np.linspace(81, -81, 50).astype(dtype), (np.arange(70) * 360 / 70).astype(dtype))
    field["t"] = field.t.astype(dtype)
    fine = resample(field, factor=3)
    assert fine.t.shape == (148, 210)
    xr.testing.assert_identical(
        fine.isel(lat=slice(None, None, 3), lon=slice(None, None, 3)), field
    )


@pytest.mark.parametrize(
    "options", [{}, {"missing": "partial"}, {"clip": "cell"}, {"gradient": True}]
)
def test_resample_equals_interpolate(path, options):
    field = globe(np.arange(88.5, -89, -3))
    field.t.values[np.random.default_rng(2).random(field.t.shape) < 0.05] = np.nan
    fine = resample(field, like="r50x31", **options)
    points = interpolate(field, {"lat": fine.lat, "lon": fine.lon}, **options)
    for name in fine.data_vars:
        assert_allclose(fine[name], points[name], rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    ("wish", "nodes"),
    [
        ({"step": 0.3}, [0, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8]),
        ({"step": 0.5}, [0, 0.5, 1, 1.5, 2]),
        ({"step": 1, "periodic": "x"}, [0, 1, 2]),
        ({"step": 0.5, "periodic": "x"}, [0, 0.5, 1, 1.5, 2]),
        ({"size": 3}, [0, 1, 2]),
        ({"size": 2, "periodic": "x"}, [0, 1.25]),
        ({"to": {"x": slice(0.1, 0.4, 0.1)}}, [0.1, 0.2, 0.3, 0.4]),
        ({"to": {"x": slice(2, 0.5, 1)}}, [2, 1]),
        ({"to": {"x": [1.75, 0.2]}}, [1.75, 0.2]),
        ({"factor": 2, "cells": True}, np.arange(-0.125, 2.2, 0.25)),
    ],
)
def test_nodes(wish, nodes):
    x = np.arange(0, 2.1, 0.5)
    result = resample(line(3 * x, x), **wish)
    assert_array_equal(result.x, nodes)
    if "periodic" not in wish:
        assert_allclose(result.f, 3 * result.x, atol=1e-14)


def test_a_descending_axis_steps_down_from_its_first_node():
    assert_array_equal(
        resample(globe(np.arange(90.0, -91, -3)), step={"lat": 50}).lat, [90, 40, -10, -60]
    )


def test_a_range_of_longitudes_runs_east_across_the_seam():
    result = resample(globe(), to={"lon": slice(350, 10, 5)})
    assert_array_equal(result.lon, [-10, -5, 0, 5, 10])
    assert_allclose(result.t, smooth(*np.ix_(result.lat, result.lon)), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "lon", "lat"),
    [
        ("r8x4", np.arange(0, 360, 45), [-67.5, -22.5, 22.5, 67.5]),
        ("r8x5", np.arange(0, 360, 45), [-90, -45, 0, 45, 90]),
        ("global_45", np.arange(-157.5, 180, 45), [-67.5, -22.5, 22.5, 67.5]),
    ],
)
def test_named_grids(name, lon, lat, caplog):
    result = resample(globe(), like=name)
    assert_array_equal(result.lon, lon)
    assert_array_equal(result.lat, lat)
    assert_allclose(result.t, smooth(*np.ix_(lat, lon)), atol=1e-6)
    assert "aliases" in caplog.text


def test_like_finds_axes_by_meaning_and_leaves_time_and_levels():
    field = globe().expand_dims(level=[1.0, 2, 3])
    other = globe([5.0, 4], [-3.0, -1]).rename(lat="Y", lon="X").expand_dims(level=[1.5])
    result = resample(field, like=other)
    assert result.t.sizes == {"level": 3, "lat": 2, "lon": 2}
    assert_allclose(result.t[0], other.t[0], atol=1e-6)


def test_like_moves_staggered_axes_too():
    field = globe().assign(u=globe(lon=np.arange(1.5, 360, 3)).t.rename(lon="slon"))
    result = resample(field, like="r8x4")
    assert_allclose(result.u.values, result.t.values, atol=1e-6)


def test_like_refuses_other_units():
    field, other = (line([1.0, 2], ("x", [0, 1], {"units": units})) for units in ("metres", "hPa"))
    with pytest.raises(DataError, match="in metres, but in hPa"):
        resample(field, like=other)


def test_a_bare_value_applies_to_the_horizontal_or_else_to_all_but_time():
    times = series(np.arange(3.0)).time
    assert resample(globe().expand_dims(time=times.values, z=[0, 1]), factor=2).t.shape == (
        3,
        2,
        121,
        240,
    )
    cube = xr.Dataset({"u": (("time", "z", "y", "x"), np.zeros((3, 3, 3, 3)))}, {"time": times})
    assert resample(cube, factor=2).u.shape == (3, 5, 5, 5)
    assert resample(cube, factor={"*": 2, "x": 3}, size={"time": 4}).u.shape == (4, 5, 5, 7)


@pytest.mark.parametrize(
    ("wish", "message"),
    [
        ({}, "say which grid"),
        ({"factor": 1.5}, "whole number"),
        ({"factor": 0}, "whole number"),
        ({"factor": 10**9}, "the limit is"),
        ({"step": 0}, "step of 0"),
        ({"step": 1e-300}, "the limit is"),
        ({"factor": 2, "size": 5}, "both set"),
        ({"factor": {"lat": 2}, "step": {"latitude": 1}}, "both set lat"),
        ({"size": 4, "cells": True}, "give `factor`"),
        ({"to": {"lat": [1, 3, 2]}}, "ascend or descend"),
        ({"factor": {"depth": 2}}, "no axis 'depth'; the axes are lat, lon"),
        ({"like": "r0x4"}, "allowed: 1 to"),
        ({"factor": 2, "n": 7, "q": 4}, "nearest is"),
    ],
)
def test_wrong_calls(wish, message):
    with pytest.raises(CallError, match=message):
        resample(globe(), **wish)


def described():
    field = globe(np.arange(-88.5, 89, 3)).expand_dims(time=[0.0, 6, 12]).copy(deep=True)
    field.time.attrs = {"units": "hours since 2000-01-01", "calendar": "360_day"}
    field.lat.attrs |= {"bounds": "lat_bnds", "actual_range": [-88.5, 88.5]}
    field.t.attrs |= {
        "actual_range": [5, 15],
        "grid_mapping": "crs",
        "coordinates": "height lead run",
    }
    field.attrs = {"title": "kept", "geospatial_lat_min": -88.5}
    return field.assign(
        lat_bnds=(("lat", "nv"), field.lat.values[:, None] + [-1.5, 1.5]),
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"}),
        height=((), 2.0, {"units": "m"}),
        lead=("time", [0, 6, 12], {"units": "hours"}),
        run=("time", ["a", "b", "c"]),
        mean=("time", np.array([1, 2, 3], "i2"), {"scale_factor": 0.5}),
    )


def test_what_does_not_depend_on_a_changed_axis_is_kept():
    field = described()
    fine = resample(field, factor=2, cells=True)
    assert list(fine.variables) == list(field.variables)
    for name in ("time", "crs", "height", "lead", "run", "mean"):
        xr.testing.assert_identical(fine.variables[name], field.variables[name])
    assert fine.attrs == {"title": "kept"}
    assert fine.t.attrs == {"units": "K", "grid_mapping": "crs", "coordinates": "height lead run"}
    assert fine.lat.attrs == {"units": "degrees_north", "bounds": "lat_bnds"}
    assert_array_equal(fine.lat_bnds, np.arange(-90, 90, 1.5)[:, None] + [0, 1.5])
    xr.testing.assert_identical(field, described())


def test_cell_areas_are_dropped_with_their_cells():
    field = globe().assign(area=lambda d: d.t * 0 + 9)
    field.t.attrs["cell_measures"] = "area: area"
    fine = resample(field, factor=2)
    assert list(fine.data_vars) == ["t"]
    assert "cell_measures" not in fine.t.attrs


def test_bounds_across_the_seam():
    field = globe().assign(lon_bnds=lambda d: (("lon", "nv"), d.lon.values[:, None] + [-1.5, 1.5]))
    field.lon.attrs["bounds"] = "lon_bnds"
    result = resample(field, like=globe(lon=[350.0, 0, 10]))
    assert_array_equal(result.lon_bnds, [[345, 355], [-5, 5], [5, 15]])


def test_bounds_are_rebuilt_and_stop_at_the_poles():
    assert_array_equal(
        resample(described(), like="r4x3").lat_bnds, [[-90, -45], [-45, 45], [45, 90]]
    )


@pytest.mark.parametrize("decoded", [False, True])
def test_auxiliary_coordinates_are_resampled(decoded):
    field = (
        xr.decode_cf(described(), decode_coords="all", decode_timedelta=True)
        if decoded
        else described()
    )
    fine = resample(field, step={"time": "2h"})
    assert_allclose(
        fine.lead / (np.timedelta64(1, "h") if decoded else 1), np.arange(0, 13, 2), atol=1e-12
    )
    assert "".join(fine.run.values) == "aabbbcc"
    assert_allclose(fine["mean"], np.linspace(0.5, 1.5, 7))


def test_a_variable_comes_with_what_describes_it():
    assert set(resample(described(), factor=2, var="t").variables) == set(described().variables) - {
        "mean"
    }
    points = interpolate(described(), {"lat": [1, 2], "lon": 3})
    assert set(points.variables) == {"t", "time", "lat", "lon", "crs", "height", "lead", "run"}
    assert points.t.dims == ("time", "point")
    assert points.lat.attrs == {"units": "degrees_north"}


def test_labelled_points_give_their_dimensions():
    lat = xr.DataArray([10.0, 20], {"station": ["a", "b"]})
    result = interpolate(globe().t, {"lat": lat, "lon": lat * 2})
    assert result.name == "t"
    assert_allclose(result.sel(station="b"), smooth(20, 40), atol=1e-6)
    with pytest.raises(CallError, match="do not match"):
        interpolate(globe(), {"lat": [1, 2, 3], "lon": [1, 2]})
    assert interpolate(globe(), {"lat": [], "lon": []}).t.shape == (0,)


def test_a_file_of_nothing_but_areas_is_resampled_only_on_request():
    areas = globe().t.assign_attrs(standard_name="cell_area").to_dataset(name="areacella")
    with pytest.raises(CallError, match="areacella: such values belong to the old cells"):
        resample(areas, factor=2)
    assert resample(areas, factor=2, var="areacella").areacella.shape == (121, 240)


@pytest.mark.parametrize(
    ("nodes", "is_mixed"),
    [
        (["1", "2", "3km"], True),
        (["3km", 2], True),
        (slice("1", "3km", "500m"), True),
        (slice("1km", "3km", "1"), True),
        (slice("0", "3", "1km"), True),
        (slice("0", "3000", "1km"), False),
        (["0", "1km", "2km"], False),
        (["1", "2", "3m"], False),
    ],
)
def test_a_unit_on_only_some_of_the_nodes_is_warned_of(caplog, nodes, is_mixed):
    field = xr.DataArray(np.arange(5.0), {"x": ("x", 1000 * np.arange(5.0), {"units": "m"})})
    resample(field, to={"x": nodes})
    assert ("has no unit, so it is in m; if km was meant" in caplog.text) is is_mixed
