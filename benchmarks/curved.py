"""Errors on curvilinear grids beside ``cdo remapbic``: ``python benchmarks/curved.py [FILE...]``.

A smooth field of amplitude 1 is put on each grid's nodes, and both tools are asked for it at random
points in the grid's cells. The grids are bent ones from formulas and, for each ocean model's FILE,
its own coordinates under the mask of its first variable. Only wet cells are asked about, among
them those across a periodic seam and a tripolar fold. Each tool's errors are over the points that
it answered.
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

from gridspline_cli import interpolate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.geolocation.stored import sphere_pairs
from gridspline_cli.options import Options

COUNT = 50_000
#: Two edges of a grid meet if they are at most this many of the neighbouring cells apart.
MOST_GAP = 2.5


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Places on the sphere, with their three components last."""
    phi, lam = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def truth(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Waves about 10,000 km long, smooth at the poles too."""
    x, y, z = np.moveaxis(unit_vectors(lat, lon), -1, 0)
    return np.sin(3 * x + 1) * np.cos(2 * y - z) * np.cos(z + 0.3)


def made_grids() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, latitudes and longitudes of each grid that is made from a formula."""
    for size in (40, 80):
        s, t = np.meshgrid(*[np.linspace(0, 1, size)] * 2, indexing="ij")
        lon = 150 + 60 * t + 5 * np.sin(3 * s) + 3 * s * t
        yield f"Bent, across the date line, {size} x {size}", 50 * s + 5 * np.sin(3 * t), lon
        x, y = 60 * t - 28 + 4 * np.sin(3 * s), 60 * s - 33 + 4 * np.sin(3 * t)
        lat = 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / 115))
        yield f"Bent, around a pole, {size} x {size}", lat, np.degrees(np.arctan2(y, x))


def ocean_grid(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A file's latitudes and longitudes as they are stored, and which nodes are wet."""
    with xr.open_dataset(path, decode_times=False) as dataset:
        lookup = Grid(dataset, Options()).names
        pair = sphere_pairs(lookup)[0]
        lat, lon = (dataset[name].transpose(*pair.dims).values for name in pair.variables)
        field = next(dataset[n] for n in lookup.data if set(pair.dims) <= set(dataset[n].dims))
        field = field.isel({dim: 0 for dim in field.dims if dim not in pair.dims})
        return lat, lon, np.abs(field.transpose(*pair.dims).values) < 1e19


def wet_cells(places: np.ndarray) -> np.ndarray:
    """The corners `[cell, 4, 3]` of the cells among `places`, which is NaN on land."""

    def cells(nodes: np.ndarray) -> np.ndarray:
        corners = [nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]]
        return np.stack(corners, axis=2).reshape(-1, 4, 3)

    def joint(inner: np.ndarray, edge: np.ndarray, other: np.ndarray) -> np.ndarray:
        gap, width = (np.linalg.norm(edge - line, axis=-1) for line in (other, inner))
        return cells(np.stack([edge, np.where((gap < MOST_GAP * width)[:, None], other, np.nan)]))

    parts = [cells(places), joint(places[:, -2], places[:, -1], places[:, 0])]
    if np.isfinite(parts[1]).all(axis=(1, 2)).any():
        parts.append(joint(places[-2], places[-1], places[-1, ::-1]))
    corners = np.concatenate(parts)
    return corners[np.isfinite(corners).all(axis=(1, 2))]


def random_points(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes in these cells, clear of their sides, which may be curved."""
    random = np.random.default_rng(0)
    s, t = random.uniform(0.05, 0.95, (2, COUNT))
    weights = np.stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t], axis=1)
    x, y, z = np.einsum("pk,pkc->cp", weights, corners[random.integers(len(corners), size=COUNT)])
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def as_dataset(
    dims: tuple[str, ...], lat: np.ndarray, lon: np.ndarray, f: np.ndarray
) -> xr.Dataset:
    """A field `f` at these places, marked as CF asks."""
    coords = {
        "lat": (dims, lat, {"units": "degrees_north", "standard_name": "latitude"}),
        "lon": (dims, lon, {"units": "degrees_east", "standard_name": "longitude"}),
    }
    return xr.Dataset({"f": (dims, f)}, coords)


def by_cdo(field: xr.Dataset, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """What ``cdo remapbic`` gives at the points."""
    with TemporaryDirectory() as folder:
        field.to_netcdf(Path(folder, "in.nc"), encoding={"f": {"_FillValue": -9e33}})
        as_dataset(("cell",), lat, lon, 0 * lat).to_netcdf(Path(folder, "points.nc"))
        command = ["cdo", "-s", "-w", "-b", "F64", "remapbic,points.nc", "in.nc", "out.nc"]
        subprocess.run(command, cwd=folder, check=True)
        return xr.load_dataset(Path(folder, "out.nc")).f.values


def print_row(name: str, lat: np.ndarray, lon: np.ndarray, wet: np.ndarray) -> None:
    """Measure both tools on one grid."""
    nodes = [np.where(wet, x.astype(np.float64), np.nan) for x in (lat, lon)]
    field = as_dataset(("j", "i"), lat, lon, truth(*nodes))
    at_lat, at_lon = random_points(wet_cells(unit_vectors(*nodes)))
    ours = interpolate(field, {"lat": at_lat, "lon": at_lon}).f.values
    errors = np.abs([ours, by_cdo(field, at_lat, at_lon)] - truth(at_lat, at_lon))
    cells = [f"{lost:,}" for lost in np.isnan(errors).sum(axis=1)]
    cells += [f"{x:.1e}" for measure in (np.nanmedian, np.nanmax) for x in measure(errors, axis=1)]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    """Print the table."""
    print(f"| Grid | Lost of {COUNT:,} | CDO | Median error | CDO | Largest error | CDO |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, lat, lon in sorted(made_grids(), key=lambda grid: grid[0]):
        print_row(name, lat, lon, np.ones(lat.shape, bool))
    for path in sys.argv[1:]:
        print_row(f"`{Path(path).name}`", *ocean_grid(path))


if __name__ == "__main__":
    main()
