"""Each point at each node of ``--to``, and an ``--at`` beside a table."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from curved_grids import bent, on
from made import smooth
from model_levels import hybrid, mountain, places_on_mountain
from numpy.testing import assert_allclose

from gridspline_cli import interpolate

PLACES = {"lat": [21.3, 24.9, 22.0], "lon": [81.1, 86.2, 83.0]}


@pytest.mark.parametrize(
    ("points", "to", "dims"),
    [
        (PLACES, {"time": [1.0, 2, 5.5]}, ("time", "lev", "point")),
        (PLACES, {"pressure": [7e4, 5e4]}, ("time", "pressure", "point")),
        (PLACES, {"pressure": [7e4, 5e4], "time": [2.0]}, ("time", "pressure", "point")),
        (PLACES | {"pressure": [7e4, 5e4, 6e4]}, {"time": [1.0, 4]}, ("time", "point")),
        ({"lon": [81.1, 85.5]}, {"lat": [21.5, 25.1, 25.2]}, ("time", "lev", "lat", "point")),
        (
            {"lon": [81.1, 85], "pressure": [7e4, 5e4]},
            {"lat": [21.5, 25]},
            ("time", "lat", "point"),
        ),
        ({"time": [1.5, 4]}, {"lat": [21.5], "lon": [81.0, 82]}, ("lev", "lat", "lon", "point")),
        ({"pressure": [7e4, 5e4]}, {"time": [1.0, 4, 5]}, ("time", "lat", "lon", "point")),
    ],
)
def test_the_values_are_those_of_every_combination(points, to, dims):
    found = interpolate(hybrid(), points, to=to, var="t", derivative=[*to][:1])
    every = {word: xr.DataArray(x, dims="point") for word, x in points.items()}
    every |= {word: xr.DataArray(x, dims=f"new_{word}") for word, x in to.items()}
    expected = interpolate(hybrid(), every, var="t", derivative=[*to][:1])
    assert found.t.dims == dims
    for word, nodes in to.items():
        assert found[word].values.tolist() == nodes
    for name in ("t", f"dt_d{next(iter(to))}"):
        order = [f"new_{dim}" if dim in to else dim for dim in dims]
        assert_allclose(found[name], expected[name].transpose(*order), rtol=1e-10)


def test_along_a_true_meridian_of_a_curved_grid():
    found = interpolate(on(bent), {"lon": [175, -175]}, to={"lat": slice(20, 40, 5)}).t
    assert found.dims == ("lat", "point")
    assert_allclose(found, smooth(found.lat, found.lon), atol=1e-5)


def test_profiles_of_turned_winds():
    to = {"altitude": [3000, 5000]}
    found = interpolate(mountain(), places_on_mountain(), to=to, vector=("U", "V"))
    assert found.U.dims == ("Time", "altitude", "point")
    assert_allclose(found.V / found.U, 4 / 3, atol=1e-5)


SERIES = "interpolate globe.nc --points stations.csv --var t2m"


@pytest.mark.parametrize("memory", ["1GB", "1000"])
def test_a_table_has_a_row_for_each_point_and_node(cli, memory):
    rows = cli(f"{SERIES} --to time=2024-01-01T00:00/2024-01-01T12:00/20min --memory {memory}")
    assert list(rows.rows[0]) == ["station", "lat", "lon", "time", "t2m"]
    assert len(rows.rows) == 3 * 37
    assert rows.texts("time")[37 + 4] == "2024-01-01T01:20:00"
    one = cli(f"{SERIES} --at time=2024-01-01T01:20")
    assert one.texts("time") == ["2024-01-01T01:20"] * 3
    assert_allclose(rows.numbers("t2m")[4::37], one.numbers("t2m"), rtol=1e-6)


@pytest.mark.parametrize("suffix", ["nc", "npy", "parquet"])
def test_a_section_in_each_format(cli, suffix):
    Path("line.csv").write_text("lat;lon\n30,5;78\n31,5;80\n33;82,25\n")
    command = "interpolate levels.nc --points line.csv --var ta --at time=2024-01-01T03:00"
    command += " --to pressure=500hPa/200hPa/100hPa"
    expected = cli(command).numbers("ta").reshape(3, 4)
    cli(f"{command} -o a.{suffix}")
    if suffix == "nc":
        section = xr.load_dataset("a.nc")
        assert section.pressure.values.tolist() == [5e4, 4e4, 3e4, 2e4]
        assert (section.time == np.datetime64("2024-01-01T03:00")).all()
        found = section.ta.transpose("point", "pressure")
    elif suffix == "npy":
        found = np.load("a.npy")
    else:
        found = pytest.importorskip("pyarrow.parquet").read_table("a.parquet")["ta"].to_numpy()
    assert_allclose(np.reshape(np.asarray(found), (3, 4)), expected, rtol=1e-6)


def test_columns_in_order_are_for_the_axes_that_are_left(cli):
    Path("a.txt").write_text("1.5 2.5\n")
    cube = "interpolate cube.npy --dims x,y,z"
    expected = cli(f"{cube} --at x=1.5,y=7,z=2.5").out.split(",")[-1]
    assert cli(f"{cube} --points a.txt --at y=7").out.split(",")[-1] == expected


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ("--at lat=3", 2, "lat is given twice"),
        ("--at latitude=3", 2, "latitude is given twice"),
        ("--to lon=3,4", 2, "lon is given twice"),
        ("--at time=2024-01-01 --to time=2024-01-01", 2, "time is given twice"),
        ("--at time=2024-01-01,date=2024-01-01", 2, "time twice"),
        ("--at time=2024-01-01 --at time=2024-01-02", 2, "one --at holds for every row"),
        ("--at time=soon", 2, "--at: "),
        ("--at depth=3", 2, "no axis 'depth'"),
        ("--to 1,2", 2, "--to needs an axis"),
        ("--at time=2030-01-01 --outside error", 1, "--at: time"),
        ("--to time=2030-01-01 --outside error", 1, "--to: time"),
    ],
)
def test_what_cannot_apply_is_refused(cli, options, code, words):
    assert words in cli(f"{SERIES} {options}", code).err
