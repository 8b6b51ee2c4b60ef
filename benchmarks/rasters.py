"""Reprojecting a 4000 x 4000 GeoTIFF, beside GDAL: ``python benchmarks/rasters.py``.

It needs ``gdalwarp``, and the ``geotiff`` extra. Both make the same pixels, on two threads.
"""

import compileall
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyproj
import rasterio
from commands import pair
from timing import Row, print_table

import gridspline_cli

SIZE = 4000
#: The west edge, the north edge and the pixel of a source in each system.
SOURCES = {"EPSG:4326": (10, 47, 1 / 3600), "EPSG:32632": (600_000, 5_200_000, 30)}
#: From, to, and the new pixel.
JOBS = [("EPSG:4326", "EPSG:32632", 25), ("EPSG:32632", "EPSG:4326", 0.0003)]
JOBS += [("EPSG:32632", "EPSG:3035", 30)]


def hills(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Heights, by the place among the source's pixels."""
    return 1000 + 500 * np.sin(columns / 9) * np.cos(rows / 7)


def write_source(path: Path, crs: str, size: int = SIZE) -> None:
    """A tiled raster of float32."""
    west, north, pixel = SOURCES[crs]
    transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    with rasterio.open(
        path, "w", "GTiff", size, size, 1, crs, transform, np.float32, tiled=True
    ) as file:
        for start in range(0, size, 1024):
            stop = min(start + 1024, size)
            values = hills(*np.ogrid[start:stop, :size]).astype("f4")
            file.write(values, 1, window=((start, stop), (0, size)))


def largest_error(path: Path, source: str, size: int = SIZE) -> float:
    """Over a sample of the pixels that lie well inside the source."""
    west, north, pixel = SOURCES[source]
    every = 7 * size // SIZE
    with rasterio.open(path) as file:
        values, t, crs = file.read(1)[::every, ::every], file.transform, file.crs.to_wkt()
    j, i = every * np.indices(values.shape) + 0.5
    back = pyproj.Transformer.from_crs(crs, source, always_xy=True)
    x, y = back.transform(t.c + t.a * i, t.f + t.e * j)
    places = np.array([north - y, x - west]) / pixel - 0.5
    is_inner = ((places > 9) & (places < size - 9)).all(axis=0)
    return float(np.abs(values - hills(*places))[is_inner].max())


def rows() -> Iterator[Row]:
    """Measure each pair."""
    compileall.compile_dir(Path(gridspline_cli.__file__).parent, quiet=1)  # as an install does
    with TemporaryDirectory() as name:
        folder = Path(name)
        for source, target, step in JOBS:
            write_source(folder / "in.tif", source)
            ours = f"resample in.tif --to-crs {target} --step {step} --threads 2 -o out.tif"
            grid = f"-t_srs {target} -tr {step} {step} -tap -co TILED=YES in.tif out_peer.tif"
            for exact, least in (("-et 0 ", 1.5), ("", None)):
                theirs = f"gdalwarp -q {exact}-multi -wo NUM_THREADS=2 -r cubic {grid}"
                *times, memory = pair(folder, ours, theirs, 5)
                errors = [largest_error(folder / n, source) for n in ("out.tif", "out_peer.tif")]
                assert errors[0] < 1e-3, errors
                remark = f"{memory}; errors of {errors[0]:.1g} and {errors[1]:.1g} m"
                yield Row(
                    f"{source} to {target}", f"`gdalwarp {exact}-r cubic`", *times, least, remark
                )
                (folder / "out.tif").unlink()


if __name__ == "__main__":
    print_table(rows())
