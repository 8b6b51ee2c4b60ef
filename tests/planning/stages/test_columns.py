"""From model levels to pressures and heights, against each column's own exact spline."""

import shutil
import subprocess
from pathlib import Path

import exact
import numpy as np
import pytest
import xarray as xr
from model_levels import LAT, LON, A, B, hybrid, mountain, places_on_mountain, pressure_of
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, GridsplineError

LEVELS = np.array([85000.0, 50000, 12000])
POINTS = {"lat": [20.4, 23.7], "lon": [86.2, 83.5], "pressure": [81000.0, 9000]}


def by_column(function, field, name="t"):
    """`function(pressures, values)` of every column, with the levels where they stood."""
    pairs = np.stack([pressure_of(field), field[name]], -1).transpose(0, 2, 3, 1, 4)
    results = [function(*column.T) for column in pairs.reshape(-1, len(A), 2)]
    return np.moveaxis(np.reshape(results, (*pairs.shape[:3], -1)), -1, 1)


def test_levels_equal_the_exact_spline_of_each_column(path):
    field = hybrid().isel(lat=[0, 1], lon=[0, 1])
    result = resample(field, to={"pressure": LEVELS}, derivative=["pressure", "pressure,pressure"])
    assert result.t.dims == ("time", "pressure", "lat", "lon")
    for name, of, order in [("t", "t", 0), ("dq_dpressure", "q", 1), ("d2t_dpressure2", "t", 2)]:
        true = by_column(
            lambda p, f, order=order: [exact.spline(p, f, 5, 6, x, order) for x in LEVELS],
            field,
            of,
        )
        assert_allclose(result[name], true, rtol=1e-10)


def test_a_point_takes_the_spline_of_its_interpolated_column(path):
    field = hybrid().isel(time=0)
    result = interpolate(field, POINTS)
    for k, (lat, lon, p) in enumerate(zip(*POINTS.values(), strict=True)):
        nodes = A + B * exact.tensor_spline([LAT, LON], field.ps, [lat, lon])
        for name in "tq":
            values = exact.tensor_spline([LAT, LON], field[name].transpose(..., "lev"), [lat, lon])
            assert_allclose(result[name][k], exact.spline(nodes, values, 5, 6, p), rtol=1e-11)


@pytest.mark.parametrize(("log", "scale"), [(None, np.asarray), ("pressure", np.log)])
@pytest.mark.parametrize("step", [1, -1])
def test_linear_is_numpys_interp(log, scale, step):
    field, levels = hybrid(), np.array([1000.0, 12000, 50000, 94000])
    options = {"to": {"pressure": levels}, "method": "linear", "log": log}
    for outside, beyond in (("clamp", None), ("missing", np.nan)):
        true = by_column(
            lambda p, f, beyond=beyond: np.interp(scale(levels), scale(p), f, beyond, beyond), field
        )
        result = resample(field.isel(lev=slice(None, None, step)), outside=outside, **options)
        assert_allclose(result.t, true, rtol=1e-13)


def test_derivatives_under_log_are_per_pascal():
    field = hybrid()
    field["t"] = np.log(pressure_of(field)) ** 2
    wanted = ["pressure", "pressure,pressure"]
    result = resample(field, to={"pressure": LEVELS}, log="pressure", derivative=wanted, n=3)
    result = result.isel(time=1, lat=2, lon=3)
    assert_allclose(result.dt_dpressure, 2 * np.log(LEVELS) / LEVELS, rtol=1e-10)
    assert_allclose(result.d2t_dpressure2, 2 * (1 - np.log(LEVELS)) / LEVELS**2, rtol=1e-10)


@pytest.mark.parametrize("memory", ["1GB", 20_000])
def test_a_field_linear_in_altitude_is_exact_over_a_mountain(memory):
    field, z = mountain(), np.array([2500.0, 4000, 7000, 9000])
    points = places_on_mountain() | {"altitude": z, "Time": [0, 0.25, 0.5, 1]}
    result = interpolate(field, points, var=["T", "W", "S"], gradient=True, memory=memory)
    to = {"altitude": z, "lat": [44.6, 45.3], "lon": [22.0, 22.5, 23], "Time": [0.3, 0.9]}
    grid = resample(field, to=to, var=["T", "W", "S"], gradient=True, memory=memory)
    for name in "TWS":
        for found in (result, grid.transpose(..., "altitude")):
            assert_allclose(found[name] + z / 200, 300, atol=1e-6)
            assert_allclose(found[f"d{name}_daltitude"], -1 / 200, rtol=1e-6)
            for along in ("lat", "lon", "Time"):
                assert_allclose(found[f"d{name}_d{along}"], 0, atol=1e-5)


def test_horizontal_derivatives_are_at_constant_pressure():
    field = hybrid()
    field["ps"] = 95000 + 300 * (field.lat - 23) - 500 * (field.lon - 84) + 100 * field.time
    field["ap"], field["b"] = ("lev", 0 * A), ("lev", field.lev.values)
    field["t"] = (pressure_of(field) / 1e4) ** 2 + 2 * field.lat - 3 * field.lon
    field.ps.attrs, field.t.attrs = {"units": "Pa"}, {}
    to = {"pressure": LEVELS, "lat": [21.5, 24.2], "lon": [82.3]}
    for result in (
        interpolate(field, POINTS, gradient=True),
        resample(field, to=to, gradient=True),
    ):
        assert_allclose(result.dt_dlat, 2, rtol=1e-10)
        assert_allclose(result.dt_dlon, -3, rtol=1e-10)
        assert_allclose(result.dt_dpressure / result.pressure, 2e-8, rtol=1e-10)
    with pytest.raises(CallError, match="only first derivatives"):
        interpolate(field, POINTS, hessian=True)


def test_variables_that_share_columns_keep_their_own_holes_and_types():
    field = hybrid()
    field["holed"] = field.q.where(field.lev < 0.8)
    field["single"] = field.t.astype(np.float32)
    field["turned"] = field.q.transpose("lon", "lev", "time", "lat")
    field = field.assign({f"copy{k}": field.q + k for k in range(4)})
    together = resample(field, to={"pressure": LEVELS})
    for name in ("t", "holed", "single", "copy3"):
        alone = resample(field, to={"pressure": LEVELS}, var=name)
        xr.testing.assert_allclose(together[name], alone[name], rtol=1e-13)
    assert together.single.dtype == np.float32
    assert together.holed[:, 0].isnull().all() and together.holed[:, 1:].notnull().all()
    assert_allclose(together.turned.transpose(*together.q.dims), together.q, rtol=1e-12)


def test_categories_take_the_nearest_level():
    field, levels = hybrid(), [20000.0, 50000, 105000]
    codes = np.random.default_rng(2).integers(1, 9, field.t.shape, np.int16)
    field["kind"] = field.t.dims, codes
    result = resample(field, to={"pressure": levels}, method={"kind": "nearest"})
    true = by_column(lambda p, f: [f[np.abs(p - x).argmin()] for x in levels], field, "kind")
    assert_array_equal(result.kind[:, :2], true[:, :2])
    assert result.kind[:, 2].isnull().all()
    assert_array_equal(result.t, resample(field, to={"pressure": levels}).t)


def test_each_axis_has_its_own_outside_policy():
    field = hybrid().isel(time=0)
    points = {"lat": [22.0, 40.0], "lon": [83.0, 83.0], "pressure": [2e5, 3000]}
    result = interpolate(field, points, outside={"pressure": "clamp"})
    assert_allclose(result.t, [field.t[-1, 2, 3], np.nan])
    result = interpolate(field, points, outside={"lat": "clamp"})
    assert_allclose(result.t, [np.nan, field.t[0, -1, 3]])
    with pytest.raises(GridsplineError, match="pressure = 200000 is outside a column"):
        interpolate(field, points, outside={"pressure": "error"})


def test_under_log_a_target_that_is_not_positive_is_outside():
    field, options = hybrid(), {"to": {"pressure": [-5.0, 0.0]}, "log": "pressure"}
    result = resample(field, outside="clamp", derivative="pressure,pressure", **options)
    assert_allclose(result.t, field.t[:, [0, 0]], rtol=1e-14)
    assert_array_equal(result.d2t_dpressure2, 0)
    assert resample(field, outside="extrapolate", **options).t.isnull().all()
    with pytest.raises(GridsplineError, match="pressure = -5 is outside a column"):
        resample(field, outside="error", **options)


def test_a_range_clips_the_result_and_not_the_columns():
    field, to = hybrid(), {"pressure": LEVELS, "lat": [21.5, 24.2]}
    free, bound = resample(field, to=to), resample(field, to=to, clip=(-0.5, 0.5))
    assert_allclose(bound.q, free.q.clip(-0.5, 0.5), rtol=1e-13)
    assert_array_equal(bound.ps, free.ps)


@pytest.mark.parametrize(
    "call",
    [
        lambda field, **options: resample(field, to={"pressure": LEVELS}, **options),
        lambda field, **options: resample(field, to={"pressure": LEVELS}, factor=2, **options),
        lambda field, **options: interpolate(field, POINTS, **options),
        lambda field, **options: interpolate(field, {"pressure": LEVELS}, **options),
    ],
)
def test_results_do_not_depend_on_memory_or_chunks(call):
    pytest.importorskip("dask")
    field, reads = hybrid(), []
    field.t[0, 3, 2, 2] = np.nan
    whole = call(field, gradient=True)
    assert whole.t.notnull().any()
    xr.testing.assert_allclose(call(field, gradient=True, memory=30_000), whole, rtol=1e-10)

    def read(block, block_id):
        reads.append(block_id)
        return block

    chunked = field.chunk(time=1, lev=4, lat=4)
    chunked.t.data = chunked.t.data.map_blocks(read, meta=np.empty((0,) * 4))
    lazy = call(chunked, gradient=True)
    assert lazy.t.chunks and not reads
    xr.testing.assert_allclose(lazy.compute(), whole, rtol=1e-10)
    assert reads and len(reads) == len(set(reads))


def test_a_sentinel_in_a_term_of_the_formula_is_warned_of(caplog):
    field = hybrid()
    field["ps"][0, 3, 3] = -999
    resample(field, to={"pressure": [7e4]}, var="t")
    assert "ap + b * ps: the value -999 lies far" in caplog.text
    assert "fill=-999" in caplog.text
    caplog.clear()
    assert np.isnan(resample(field, to={"pressure": [7e4]}, var="t", fill=-999).t[0, 0, 3, 3])
    assert "-999" not in caplog.text


# --- Model levels from the command line.


@pytest.fixture
def files(cli):
    """A hybrid model whose t is its pressure in hPa, and an ocean whose temp is 20 - depth / 10."""
    air = hybrid()
    air["t"] = pressure_of(air) / 100
    air.to_netcdf("air.nc")
    x, s = np.arange(6.0), np.linspace(-1, 0, 7)
    formula = {
        "standard_name": "ocean_sigma_coordinate",
        "formula_terms": "sigma: s eta: eta depth: h",
    }
    sea = xr.Dataset({"h": ("x", 50 + x**2), "eta": ("x", 0 * x)}, {"x": x, "s": ("s", s, formula)})
    sea.assign(temp=20 + sea.s * sea.h / 10).to_netcdf("sea.nc")
    Path("track.csv").write_text("x,z\n0.5,10\n3.25,42\n1,60\n")


def test_a_track_gives_its_depths_by_column(cli, files):
    done = cli("interpolate sea.nc --points track.csv --column depth=z")
    assert_allclose([float(text or "nan") for text in done.texts("temp")], [19, 15.8, np.nan])
    assert "1 outside the grid (along depth)" in done.err


def test_a_column_of_depths_is_offered_but_not_taken(cli, files):
    Path("named.csv").write_text("x,depth\n0.5,10\n")
    done = cli("interpolate sea.nc --points named.csv --var temp")
    assert len(done.rows) == 7
    assert "--column depth=depth" in done.err


def test_the_row_below_the_floor_is_named(cli, files):
    done = cli("interpolate sea.nc --points track.csv --column depth=z --outside depth=error", 1)
    assert "depth = 60 is outside a column, which runs from 0 to 51" in done.err
    assert "row 3" in done.err


def test_a_pressure_alone_gives_every_column(cli, files):
    done = cli("interpolate air.nc --at pressure=500hPa --var t")
    assert_allclose(done.numbers("t"), np.full(2 * 7 * 8, 500), rtol=1e-13)
    assert "write 500hPa" in cli("interpolate air.nc --at pressure=500 --var t").err


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
def test_cdo_reads_pressure_levels_as_such(cli, files):
    cli("resample air.nc --to pressure=850hPa,500hPa --var t -o out.nc")
    assert_allclose(xr.load_dataset("out.nc").t[1, :, 2, 3], [850, 500], rtol=1e-13)
    done = subprocess.run(["cdo", "-s", "zaxisdes", "out.nc"], capture_output=True, text=True)
    words = " ".join(done.stdout.split())
    assert "zaxistype = pressure" in words and "levels = 85000 50000" in words
    assert not done.stderr


def plain_levels(**attrs):
    """A file whose t is twice its level, which is in hPa."""
    levels = np.array([1000.0, 850, 500, 200])
    coords = {"lev": ("lev", levels, {"units": "hPa", **attrs})}
    xr.Dataset({"t": ("lev", 2 * levels)}, coords).to_netcdf("plain.nc")


@pytest.mark.parametrize("attrs", [{"standard_name": "air_pressure"}, {"long_name": "Pressure"}])
def test_pressure_names_a_plain_pressure_axis(cli, attrs):
    plain_levels(**attrs)
    assert_allclose(cli("interpolate plain.nc --at pressure=60000Pa").numbers("t"), 1200)
    cli("resample plain.nc --to pressure=700,300 -o two.nc")
    assert_allclose(xr.load_dataset("two.nc").t.sel(lev=[700, 300]), [1400, 600])


@pytest.mark.parametrize("attrs", [{}, {"long_name": "hybrid sigma-pressure level"}])
def test_levels_in_hpa_are_not_taken_for_pressure(cli, attrs):
    plain_levels(**attrs)
    assert "no axis 'pressure'" in cli("interpolate plain.nc --at pressure=600hPa", 2).err
