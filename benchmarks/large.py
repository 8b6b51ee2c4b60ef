"""Time and peak memory as a field grows tenfold: ``python benchmarks/large.py``.

It needs 13 GB of temporary disk, and the ``geotiff`` extra.
The jobs stand beside copying their field with ``cat``.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import inputs
import netCDF4
import numpy as np
import rasters
import xarray as xr
from timing import GRIDSPLINE, run

SIDES = (464, 1000)  # float32 cubes of 0.4 GB and 4 GB
MAPS = (72, 720)  # curvilinear maps of 1000 x 1400, of the same sizes
TIMES = (6, 60)  # times of 64 x 361 x 720 on hybrid levels, likewise
GLOBES = (96, 960)  # maps with land, which have those sizes once refined to 721 x 1440
FILES = (385, 3850)  # deflated files of 361 x 720, once inflated
PIXELS = (10_000, 31_600)  # the side of a raster
COUNT = 1_000_000
FIELD = "--spacing {0} --periodic all --memory 256MB --overwrite"


def wave(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Of period 1."""
    return np.sin(2 * np.pi * x) + np.cos(4 * np.pi * y) * np.sin(2 * np.pi * z + 1)


def write_cube(path: Path, side: int) -> None:
    """NPY, or NetCDF in compressed chunks of 64 nodes a side."""
    nodes = np.arange(side) / side
    if path.suffix == ".npy":
        array = np.lib.format.open_memmap(path, "w+", np.float32, (side,) * 3)
    else:
        file = netCDF4.Dataset(path, "w")
        dims = [file.createDimension(f"dim_{axis}", side).name for axis in range(3)]
        array = file.createVariable("u", "f4", dims, "zlib", complevel=1, chunksizes=(64,) * 3)
    for start in range(0, side, 64):
        array[start : start + 64] = wave(*np.ix_(nodes[start : start + 64], nodes, nodes))
    if path.suffix == ".nc":
        file.close()


def measure(folder: Path, side: int) -> dict[str, tuple[float, int]]:
    """Each job's best of two runs, with its result checked."""
    points, found = np.random.default_rng(0).random((COUNT, 3)), {}
    np.save(folder / "points.npy", points)

    def job(command: str, spacing: float = 1 / side) -> tuple[float, int]:
        return min(run(f"{GRIDSPLINE} {command} {FIELD.format(spacing)}", folder) for _ in range(2))

    for name, label in (("u.nc", "compressed NetCDF"), ("u.npy", "NPY")):
        write_cube(folder / name, side)
        columns = "--column dim_0=1,dim_1=2,dim_2=3"
        found[f"1M points, {label}"] = job(
            f"interpolate {name} --points points.npy {columns} -o a.npy"
        )
        np.testing.assert_allclose(np.load(folder / "a.npy"), wave(*points.T), rtol=0, atol=1e-6)
    found["one point, NPY"] = job("interpolate u.npy --at dim_0=0.3,dim_1=0.999,dim_2=0.7")
    found["`cat` the NPY to a file"] = run("cat u.npy > a.npy", folder)
    write_cube(folder / "u.npy", side // 2)
    found["resample to that size, NPY"] = job("resample u.npy --factor 2 -o a.npy", 2 / side)
    nodes = np.arange(side) / side
    some = np.load(folder / "a.npy", mmap_mode="r")[::37, ::37]
    expected = wave(*np.ix_(nodes[::37], nodes[::37], nodes))
    np.testing.assert_allclose(some, expected, rtol=0, atol=1e-6)
    command = "resample u.npy --factor 2 --method conservative -o a.npy"
    found["the same, `conservative`"] = job(command, 2 / side)
    some, centres = np.load(folder / "a.npy", mmap_mode="r")[::37, ::37], nodes - 0.5 / side
    expected = wave(*np.ix_(centres[::37], centres[::37], centres))
    np.testing.assert_allclose(some, expected, rtol=0, atol=2e-3)  # nodes stand in for means
    return found


def measure_placed(folder: Path, maps: int, times: int) -> dict[str, tuple[float, int]]:
    """The same for jobs that must first place the nodes: on a curvilinear grid, and on levels."""

    def job(command: str, last: int, allowed: float = 2e-4) -> tuple[float, int]:
        line = f"{GRIDSPLINE} {command} --memory 256MB --overwrite -o a.nc"
        best = min(run(line, folder) for _ in range(2))
        with xr.open_dataset(folder / "a.nc", decode_times=False) as result:
            found = result.isel(time=last)
            truth = inputs.truth(last, found.lat, found.lon, found.get("pressure", 0.0))
            np.testing.assert_allclose(found.z - truth, 0, rtol=0, atol=allowed)
        return best

    found = {}
    inputs.write_curved(folder / "u.nc", (1000, 1400), maps)
    regular = "--to lat=20/60/0.05 --to lon=-40/40/0.05"
    found["curvilinear to regular"] = job(f"resample u.nc {regular}", maps - 1)
    means = "--to lat=20/60/0.25 --to lon=-40/40/0.25 --method conservative"
    found["curvilinear to 0.25°, `conservative`"] = job(f"resample u.nc {means}", maps - 1, 2e-3)
    (folder / "u.nc").unlink()
    inputs.write_hybrid(folder / "u.nc", 361, 64, times)
    aloft = ",".join(f"{pressure}hPa" for pressure in inputs.PRESSURES if pressure <= 500)
    found["hybrid levels to pressures"] = job(f"resample u.nc --to pressure={aloft}", times - 1)
    return found


def measure_maps(folder: Path, globes: int, files: int) -> dict[str, tuple[float, int]]:
    """The same for maps with a coast, and for a series of files."""

    def job(command: str, last: int, allowed: float) -> tuple[float, int]:
        line = f"{GRIDSPLINE} {command} --memory 256MB --overwrite -o a.nc"
        best = min(run(line, folder) for _ in range(2))
        with xr.open_dataset(folder / "a.nc", decode_times=False) as result:
            found = result.isel(time=last)
            errors = abs(found.z - inputs.truth(last, found.lat, found.lon))
            assert errors.where(~inputs.is_land(found.lat, found.lon)).median() < 2e-4
            assert errors.max() < allowed
        return best

    found, refine = {}, "resample u.nc --like r1440x721"
    inputs.write_maps(folder / "u.nc", 181, range(globes), globes - 1, masked=True)
    found["maps with land, refined to that size"] = job(refine, globes - 1, 0.05)
    found["the same, `--missing nearest`"] = job(f"{refine} --missing nearest", globes - 1, 40)
    for day in range(files):
        inputs.write_maps(folder / f"u.{day}.nc", 361, range(day, day + 1), files - 1, True)
    series = "resample u.*.nc --like r360x181"
    found[f"{FILES[0]:,} or {FILES[1]:,} deflated files, to 1°"] = job(series, files - 1, 2e-4)
    return found


def measure_raster(folder: Path, side: int) -> dict[str, tuple[float, int]]:
    """The same for reprojecting a GeoTIFF to as many pixels."""
    rasters.write_source(folder / "u.tif", "EPSG:32632", side)
    command = "resample u.tif --to-crs EPSG:3035 --step 30 --memory 256MB --overwrite -o a.tif"
    best = min(run(f"{GRIDSPLINE} {command}", folder) for _ in range(2))
    assert rasters.largest_error(folder / "a.tif", "EPSG:32632", side) < 1e-3
    return {"reproject a GeoTIFF": best}


def main() -> None:
    """Print the table."""
    small, large = {}, {}
    for job, *sizes in [
        (measure, SIDES),
        (measure_placed, MAPS, TIMES),
        (measure_maps, GLOBES, FILES),
        (measure_raster, PIXELS),
    ]:
        for found, *size in zip((small, large), *sizes, strict=True):
            with TemporaryDirectory() as name:
                found |= job(Path(name), *size)
    print("| Work | 0.4 GB | 4 GB | Growth in time |\n|---|--:|--:|--:|")
    for work in small:
        cells = [
            f"{seconds:.1f} s, {peak / 1e6:.0f} MB" for seconds, peak in (small[work], large[work])
        ]
        print(f"| {work} | {' | '.join(cells)} | {large[work][0] / small[work][0]:.1f} |")


if __name__ == "__main__":
    main()
