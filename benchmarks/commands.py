"""Whole commands beside their peers, start-up and files included.

Run ``python benchmarks/commands.py``. It needs ``cdo`` and ``gmt``, and 1 GB of temporary disk.
"""

import compileall
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import xarray as xr
from pyarrow import csv
from timing import GRIDSPLINE, Row, print_table, run

import gridspline_cli

PYTHON = shlex.quote(sys.executable)


def wave(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Smooth on the sphere."""
    phi, lam = np.radians(lat), np.radians(lon)
    return np.cos(phi) ** 3 * np.sin(3 * lam + 2 * np.sin(phi)) + np.sin(phi)


def write_globe(path: Path, rows: int) -> None:
    """A float32 field from pole to pole."""
    lat, lon = np.linspace(-90, 90, rows), np.linspace(0, 360, 2 * rows - 2, endpoint=False)
    coords = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    field = xr.DataArray(wave(*np.ix_(lat, lon)).astype("f4"), coords, ("lat", "lon"), name="z")
    field.to_netcdf(path)


def pair(
    folder: Path, ours: str, theirs: str, repeats: int = 5
) -> tuple[list[float], list[float], str]:
    """The seconds of two commands in each of their turns, and their peak memory."""
    results: list[list[tuple[float, int]]] = [[], []]
    run(f"{GRIDSPLINE} {ours}", folder)  # so that the kernels are on disk
    for _ in range(repeats):
        for old in folder.glob("out*"):
            old.unlink()
        for found, command in zip(results, (f"{GRIDSPLINE} {ours}", theirs), strict=True):
            found.append(run(command, folder))
    our_times, their_times = ([seconds for seconds, _ in found] for found in results)
    our_memory, their_memory = (max(peak for _, peak in found) for found in results)
    return our_times, their_times, f"{our_memory / 1e6:.0f} MB against {their_memory / 1e6:.0f} MB"


def check_grids(folder: Path, tolerance: float) -> None:
    """Both must be near the function, away from the poles, where peers lose order."""
    for name, allowed in (("out.nc", 1e-6), ("out_peer.nc", tolerance)):
        with xr.open_dataset(folder / name) as result:
            z = result.z
            z = z.rename(dict(zip(z.dims, ("lat", "lon"), strict=True))).sel(lat=slice(-85, 85))
            np.testing.assert_allclose(z, wave(*np.ix_(z.lat, z.lon)), rtol=0, atol=allowed)
    for old in folder.glob("out*"):
        old.unlink()


def track(folder: Path, millions: int, target: float) -> Row:
    """A CSV of points, in and out."""
    random, count = np.random.default_rng(0), millions * 10**6
    lon, lat = random.uniform(0, 359, count).round(5), random.uniform(-89, 89, count).round(5)
    csv.write_csv(pa.table({"lon": lon, "lat": lat}), folder / "points.csv")
    *times, memory = pair(
        folder,
        "interpolate map.nc --points points.csv > out.csv",
        "gmt grdtrack points.csv -h1 -Gmap.nc -nc > out_peer.txt",
    )
    ours = csv.read_csv(folder / "out.csv")["z"].to_numpy()
    theirs = np.loadtxt(folder / "out_peer.txt", skiprows=1, usecols=2)
    np.testing.assert_allclose(ours, wave(lat, lon), rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5)
    work = f"CSV of {millions}M points on 721 x 1440"
    return Row(work, "`gmt grdtrack -nc`", *times, target, memory)


def remap(folder: Path, work: str, name: str, grid: str, target: float) -> Row:
    """A field to one of CDO's grids."""
    theirs = f"cdo -s -P 2 remapbic,{grid} {name} out_peer.nc"
    *times, memory = pair(folder, f"resample {name} --like {grid} -o out.nc", theirs)
    check_grids(folder, 1e-3)
    return Row(f"{work} to `{grid}`", "`cdo -P 2 remapbic`", *times, target, memory)


def rows() -> Iterator[Row]:
    """Measure each pair."""
    compileall.compile_dir(Path(gridspline_cli.__file__).parent, quiet=1)  # as an install does
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_globe(folder / "map.nc", 721)
        yield track(folder, 1, 1.5)
        yield track(folder, 5, 3.5)
        yield remap(folder, "721 x 1440", "map.nc", "r5760x2881", 15)
        sample = "gmt grdsample map.nc -I0.0625 -nc --IO_NC4_DEFLATION_LEVEL=0 -Gout_peer.nc"
        *times, memory = pair(folder, "resample map.nc --like r5760x2881 -o out.nc", sample)
        check_grids(folder, 1e-5)
        yield Row("the same", "`gmt grdsample -nc`, uncompressed", *times, None, memory)
        look = "import xarray; print(float(xarray.open_dataset('map.nc').z[9, 9]))"
        at = "interpolate map.nc --at lat=48.1,lon=11.6"
        ours, theirs, _ = pair(folder, at, f'{PYTHON} -c "{look}"', 9)
        yield Row("one `--at` point", "xarray: open, print a value", ours, theirs, 1 / 1.2)
        for command in ("--help", "coeffs --n 5 --q 4"):
            ours, theirs, _ = pair(folder, command, f"{PYTHON} -c 'import click'", 15)
            yield Row(f"`{command}`", '`python -c "import click"`', ours, theirs, 1 / 2)


if __name__ == "__main__":
    print_table(rows())
