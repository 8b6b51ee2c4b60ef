"""Each output format, and that nothing is lost when writing fails."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made import globe, line, raw, store
from numpy.testing import assert_allclose, assert_array_equal
from program import PROGRAM

from gridspline_cli import interpolate, resample
from gridspline_cli.planning.metadata import fill_value

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.mark.parametrize("memory", ["1GB", "1kB"])
def test_every_format_holds_the_same_points(cli, memory):
    random = np.random.default_rng(8)
    table = pd.DataFrame({"lon": random.uniform(0, 360, 70), "lat": random.uniform(-95, 95, 70)})
    table = table.assign(id=[f"{k:03}" for k in range(70)], height=[*range(69), 0.5])
    table.to_csv("p.csv", index=False)
    expected = interpolate(xr.load_dataset("globe.nc"), table[["lat", "lon"]]).t2m
    for suffix in ("csv", "nc", "npy", "parquet"):
        cli(f"interpolate globe.nc --points p.csv --var t2m --memory {memory} -o a.{suffix}")
    assert_array_equal(np.load("a.npy"), expected.T, strict=True)
    stored = xr.load_dataset("a.nc")
    xr.testing.assert_identical(stored.t2m.variable, expected.variable)
    assert set(stored.t2m.coords) == {"time", "lat", "lon"}
    assert stored.history.split(": ")[1].startswith("gridspline interpolate globe.nc --points")
    assert_array_equal(stored.id, table.id)
    assert_array_equal(stored.height, table.height)
    for rows in (
        pd.read_parquet("a.parquet"),
        pd.read_csv("a.csv", dtype={"id": str, "t2m": "f4"}),
    ):
        assert list(rows) == ["lon", "lat", "id", "height", "time", "t2m"]
        assert_array_equal(rows.t2m, expected.T.values.ravel())
        assert_array_equal(rows.id, table.id.repeat(4))
        assert_array_equal(pd.to_datetime(rows.time), np.tile(expected.time, 70))


def test_numbers_read_back_exactly(cli):
    values = np.random.default_rng(9).normal(size=50) * 10.0 ** np.arange(-25, 25)
    np.save("u.npy", values)
    np.save("p.npy", np.arange(50))
    assert_array_equal(cli("interpolate u.npy --points p.npy").numbers("u"), values)


def test_categories_in_each_format(cli):
    store("a.nc", line(np.array([1, 7, 3], "i1"), flag_values=np.array([1, 3, 7], "i1")))
    assert cli("interpolate a.nc --at x=0.9 --at x=9").texts("f") == ["7", "NaN"]
    cli("resample a.nc --to 0.9,9 -o holed.nc")
    assert raw("holed.nc").f.dtype == "i1"
    assert_array_equal(xr.load_dataset("holed.nc").f, [7, np.nan])
    cli("resample a.nc --factor 3 -o fine.nc")
    assert_array_equal(
        xr.load_dataset("fine.nc").f, np.array([1, 1, 7, 7, 7, 3, 3], "i1"), strict=True
    )


@pytest.mark.parametrize("options", ["", "--compress --memory 40kB"])
def test_every_format_holds_the_same_grid(cli, options):
    expected = resample(xr.load_dataset("globe.nc"), factor=2)
    for suffix in ("nc", "npz", "zarr"):
        cli(f"resample globe.nc --factor 2 -o a.{suffix} {options}")
    for name in ("a.nc", "a.zarr"):
        stored = xr.load_dataset(name)
        assert f"gridspline resample globe.nc --factor 2 -o {name}" in stored.attrs.pop("history")
        xr.testing.assert_identical(stored, expected)
    assert raw("a.nc").t2m.encoding["zlib"] == bool(options)
    with np.load("a.npz") as arrays:
        for name in ("t2m", "sst", "lat"):
            assert_array_equal(arrays[name], expected[name])
    in_name_order = cli("interpolate a.nc --points stations.csv --var sst,t2m")
    assert cli("interpolate a.zarr --points stations.csv").out == in_name_order.out


def test_an_npy_file_written_in_blocks(cli):
    cli("resample cube.npy --periodic all --factor 2 --dtype float32 --memory 200kB -o a.npy")
    expected = resample(
        xr.DataArray(np.load("cube.npy")), factor=2, periodic="all", dtype="float32"
    )
    assert_allclose(np.load("a.npy"), expected, atol=1e-7, strict=True)
    assert "one variable" in cli("resample globe.nc --factor 2 -o b.npy", 2).err


def test_a_file_keeps_its_stored_form(cli):
    field = globe().expand_dims(time=[1, 2]).assign_attrs(history="older")
    field["packed"] = (
        "time",
        np.array([3, -9], "i2"),
        {"scale_factor": 0.1, "_FillValue": np.int16(-9)},
    )
    field["label"] = (("time", "letter"), np.array([list("ab"), list("cd")], "S1"))
    field["word"] = ("time", ["one", "two"])
    field.encoding["unlimited_dims"] = {"time"}
    store("a.nc", field)
    cli("resample a.nc --factor 2 -o b.nc")
    before, after = raw("a.nc"), raw("b.nc")
    assert after.history.splitlines()[1:] == ["older"]
    assert after.encoding["unlimited_dims"] == {"time"}
    for name in ("packed", "label", "word", "time"):
        xr.testing.assert_identical(after[name], before[name])
        assert after[name].dtype == before[name].dtype


def test_nothing_is_replaced_unasked(cli):
    Path("old.nc").write_text("old")
    Path("link.nc").symlink_to("globe.nc")
    Path("folder.zarr").mkdir()
    for output, message in {
        "old.nc": "give --overwrite",
        "globe.nc --overwrite": "is an input",
        "link.nc --overwrite": "is an input",
        "old.nc --overwrite --like old.nc": "is an input",
        "folder.zarr --overwrite": "not replaced",
        "a.grib": "use one of .nc",
    }.items():
        assert message in cli(f"resample globe.nc --factor 2 -o {output}", 2).err
    assert (
        "is an input"
        in cli("interpolate globe.nc --points stations.csv -o stations.csv --overwrite", 2).err
    )
    assert "does not exist" in cli("resample globe.nc --factor 2 -o no/a.nc", 1).err
    assert Path("old.nc").read_text() == "old"
    for name in ("old.nc", "a.zarr", "a.zarr"):
        cli(f"resample globe.nc --factor 2 -o {name} --overwrite")
        assert xr.load_dataset(name).sizes["lat"] == 73
    assert not list(Path().glob(".*"))


def test_an_output_that_cannot_fit_is_refused_at_once(cli):
    assert "GB free" in cli("resample cube.npy --factor 30000 -o a.npy", 1).err


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() == 0, reason="root writes anywhere")
def test_an_unwritable_folder(cli):
    Path("locked").mkdir(0o500)
    assert (
        "locked/a.nc cannot be written" in cli("resample globe.nc --factor 2 -o locked/a.nc", 1).err
    )


@POSIX
@pytest.mark.parametrize("name", ["old.nc", "old.npy"])
def test_a_disk_that_fills_leaves_the_older_output(cli, name):
    import resource

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))

    Path(name).write_text("old")
    command = [
        *PROGRAM,
        "resample",
        "cube.npy",
        "--factor",
        "2",
        "-o",
        name,
        "--overwrite",
        "--quiet",
    ]
    result = subprocess.run(command, capture_output=True, text=True, preexec_fn=small_disk)
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: {name} cannot be written")
    assert Path(name).read_text() == "old"
    assert not list(Path().glob(".*"))


@POSIX
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_in_mid_write_leaves_the_older_output(cli, name):
    Path("old.nc").write_text("old")
    arguments = "resample cube.npy --factor 9 --memory 10kB -o old.nc --overwrite"
    with subprocess.Popen(
        [*PROGRAM, *arguments.split()],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while (
            not any(p.stat().st_size for p in Path().glob(".*.part") if p.exists())
            and process.poll() is None
        ):
            time.sleep(0.02)
        process.send_signal(getattr(signal, name))
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode != 0
    assert Path("old.nc").read_text() == "old"
    assert name == "SIGKILL" or not list(Path().glob(".*"))


@POSIX
def test_a_closed_pipe_ends_quietly(cli):
    command = [*PROGRAM, "interpolate", "cube.npy", "--quiet", *["--at=dim_0=1.5"] * 99]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"dim_0,dim_1,dim_2,cube\n"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


def tool(*command, stdin=None):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    return subprocess.run(command, input=stdin, capture_output=True, text=True, check=True).stdout


def test_cdo_reads_our_grid(cli):
    cli("resample globe.nc --factor 2 -o a.nc")
    description = " ".join(tool("cdo", "-s", "griddes", "a.nc").split())
    for fact in ("gridtype = lonlat", "xsize = 144", "xinc = 2.5", "yfirst = 90", "yinc = -2.5"):
        assert fact in description
    assert tool("cdo", "-s", "showtime", "a.nc").split()[1] == "06:00:00"
    mean = tool("cdo", "-s", "outputf,%.6f", "-fldmean,weights=false", "-selname,sst", "a.nc")
    assert float(mean) == pytest.approx(float(xr.load_dataset("a.nc").sst.mean()), abs=1e-4)


@pytest.mark.parametrize("others", [{}, {"month": [1, 7], "level": [1, 2]}])
def test_cdo_reads_our_grid_where_it_cannot_read_the_input(cli, others):
    field = globe().expand_dims(others)
    field.encoding["unlimited_dims"] = () if others else ("lat",)
    store("a.nc", field)
    cli("resample a.nc --factor 2 -o b.nc")
    assert "points=29040 (240x121)" in tool("cdo", "-s", "sinfon", "b.nc")


def test_gmt_reads_our_grid(cli):
    cli("resample globe.nc --factor 2 --var sst -o a.nc")
    facts = np.array(tool("gmt", "grdinfo", "-C", "a.nc").split()[1:], float)
    assert_allclose(facts[[0, 1, 2, 3, 6, 7, 8, 9]], [0, 357.5, -90, 90, 2.5, 2.5, 144, 73])
    value = tool("gmt", "grdtrack", "-Ga.nc", "-nn", stdin="202.5 -12.5").split()[2]
    assert float(value) == pytest.approx(
        float(xr.load_dataset("a.nc").sst.sel(lon=202.5, lat=-12.5))
    )


TYPED = """gridtype = lonlat # typed
xsize = 3  ysize = 2
xfirst = -10.5
xinc = 0.1
yvals = 5
  1
xname = "lon"
"""


@pytest.mark.parametrize(
    "grid",
    [
        "r8x4",
        "r7x5",
        "r8x1",
        "global_45",
        "global_50",
        "global_7",
        "n8",
        "lon=10_lat=20",
        "typed.txt",
    ],
)
def test_like_gives_cdo_own_coordinates(cli, grid):
    Path("typed.txt").write_text(TYPED.replace("  ysize", "\nysize"))
    tool("cdo", "-s", "-f", "nc", f"const,1,{grid}", "theirs.nc")
    Path("printed.txt").write_text(tool("cdo", "-s", "griddes", "theirs.nc"))
    Path("typed.txt").write_text(TYPED)
    for like in (grid, "theirs.nc", "printed.txt"):
        cli(f"resample globe.nc --like {like} -o ours.nc --overwrite")
        for axis in ("lat", "lon"):
            assert_allclose(raw("ours.nc")[axis], raw("theirs.nc")[axis], atol=1e-9)


def test_a_fill_value_that_its_type_cannot_hold_is_not_written():
    packed = xr.Variable("x", np.int16([0, 1]), {"_FillValue": 1e37})
    assert fill_value(packed) is None
    assert fill_value(xr.Variable("x", np.int16([0, 1]), {"_FillValue": -999.0})) == -999
