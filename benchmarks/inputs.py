"""Input files like those that people have: noisy, and compressed, masked, curved or on levels.

Each holds `z`, which is `truth` plus noise, except at the last time. That has no noise, so that a
result can be checked there to the accuracy of its method.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
from commands import wave

#: The noise's standard deviation. With it, shuffled and deflated float32 maps shrink by half.
NOISE = 0.02
FILL = np.float32(1e20)
#: The pressure levels of CMIP6, in hPa.
PRESSURES = (1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30, 20, 10, 5, 1)


def truth(day: float, lat: np.ndarray, lon: np.ndarray, pressure: np.ndarray | float = 0.0):
    """The field without its noise; the pressure is in Pa."""
    return 280 + 20 * wave(lat, lon) + np.sin(day) + 20 * np.sin(pressure / 4e4)


def as_rain(values: np.ndarray) -> np.ndarray:
    """What is over 285, which leaves about two thirds of the globe dry."""
    return np.maximum(values - 285, 0)


def is_land(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Several continents with ragged coasts, on a third of the nodes of a regular globe."""
    return _relief(lat, lon) > 0.22


def _relief(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    phi, lam = np.radians(lat), np.radians(lon)
    return np.sin(3 * lam) * np.cos(4 * phi) + 0.3 * np.sin(17 * lam) * np.sin(13 * phi)


def globe(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes from pole to pole, and longitudes of the same step."""
    return np.linspace(-90, 90, rows), np.linspace(0, 360, 2 * rows - 2, endpoint=False)


def write_maps(
    path: Path,
    rows: int,
    days: range,
    last: int,
    deflated: bool = False,
    masked: bool = False,
    rain: bool = False,
) -> None:
    """Global maps for these `days`, of a series whose `last` day may be in another file."""
    lat, lon = globe(rows)
    base, land = truth(0, *np.ix_(lat, lon)), is_land(*np.ix_(lat, lon))
    with _dataset(path, days, lat, lon) as file:
        storage = {"compression": "zlib", "complevel": 1, "chunksizes": (1, *base.shape)}
        z = file.createVariable(
            "z",
            "f4",
            ("time", "lat", "lon"),
            fill_value=FILL if masked else None,
            **(storage if deflated else {}),
        )
        for index, day in enumerate(days):
            values = _noisy(base + np.sin(day), day, last)
            values = as_rain(values) if rain else values
            z[index] = np.where(land, FILL, values) if masked else values


def write_curved(path: Path, shape: tuple[int, int], times: int, corners: bool = False) -> None:
    """Maps on a bent grid, which covers 20 to 60 N and 40 W to 40 E with a margin."""

    def places(*steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, moved by half steps."""
        y, x = np.ix_(
            *(np.linspace(-1, 1, n) + k / (n - 1) for n, k in zip(shape, steps, strict=True))
        )
        return 40 + 25 * y + 3 * np.cos(2 * x), 46 * x + 4 * np.sin(2 * y)

    lat, lon = places(0, 0)
    base = truth(0, lat, lon)
    with _dataset(path, range(times), lat, lon) as file:
        z = file.createVariable("z", "f4", ("time", "y", "x"))
        z.coordinates = "lon lat"
        if corners:
            file.createDimension("corner", 4)
            around = [places(*steps) for steps in ((-1, -1), (-1, 1), (1, 1), (1, -1))]
            for name, values in zip(("lat", "lon"), np.stack(around, axis=-1), strict=True):
                file[name].bounds = f"{name}_bnds"
                file.createVariable(f"{name}_bnds", "f8", ("y", "x", "corner"))[:] = values
        for day in range(times):
            z[day] = _noisy(base + np.sin(day), day, times - 1)


def write_ocean(path: Path, shape: tuple[int, int], levels: int, times: int) -> None:
    """Deflated levels on a bent globe. The land grows with depth, from a third to nearly all."""
    lat, lon = np.ix_(np.linspace(-78, 87, shape[0]), np.arange(shape[1]) * 360 / shape[1])
    lat, lon = lat + 2 * np.sin(np.radians(lon)), lon + 10 * np.sin(np.radians(lat))
    base, heights = truth(0, lat, lon), _relief(lat, lon)
    with _dataset(path, range(times), lat, lon) as file:
        file.createDimension("depth", levels)
        file.createVariable("depth", "f8", ("depth",))[:] = np.geomspace(1, 5000, levels)
        storage = {"compression": "zlib", "complevel": 1, "chunksizes": (1, 1, *shape)}
        z = file.createVariable("z", "f4", ("time", "depth", "y", "x"), fill_value=FILL, **storage)
        z.coordinates = "lon lat"
        for day in range(times):
            values = _noisy(base + np.sin(day), day, times - 1)
            for level, shore in enumerate(0.22 - 0.9 * np.linspace(0, 1, levels) ** 3):
                z[day, level] = np.where(heights > shore, FILL, values)


def write_hybrid(path: Path, rows: int, levels: int, times: int) -> None:
    """Global hybrid levels over rough mountains, described as CMIP describes them."""
    lat, lon = globe(rows)
    phi, lam = np.radians(np.ix_(lat, lon)[0]), np.radians(lon)
    # Layers are thin near the ground, and evenly spaced in the logarithm of pressure near the top.
    edges = np.exp(-9 * np.linspace(1, 0, levels + 1) ** 2 - np.linspace(0.2, 0, levels + 1))
    terms = {"lev": edges, "ap": 1e5 * (edges - edges**2), "b": edges**2}
    middles = {name: (values[:-1] + values[1:]) / 2 for name, values in terms.items()}
    roughness = 1 + 0.05 * np.random.default_rng(0).standard_normal((len(lat), len(lon)))
    mountains = 35000 * np.maximum(np.sin(3 * lam) * np.cos(4 * phi), 0) ** 2 * roughness
    with _dataset(path, range(times), lat, lon) as file:
        file.createDimension("lev", levels)
        file.createDimension("bnds", 2)
        for name, values in terms.items():
            file.createVariable(name, "f8", ("lev",))[:] = middles[name]
            bounds = file.createVariable(f"{name}_bnds", "f8", ("lev", "bnds"))
            bounds[:] = np.column_stack([values[:-1], values[1:]])
            bounds.units = file[name].units = "Pa" if name == "ap" else "1"
        for suffix in ("", "_bnds"):
            file[f"lev{suffix}"].standard_name = "atmosphere_hybrid_sigma_pressure_coordinate"
            file[f"lev{suffix}"].formula_terms = f"ap: ap{suffix} b: b{suffix} ps: ps"
        file["lev"].setncatts({"bounds": "lev_bnds", "axis": "Z", "positive": "down"})
        ps = file.createVariable("ps", "f4", ("time", "lat", "lon"))
        ps.setncatts({"units": "Pa", "standard_name": "surface_air_pressure"})
        z = file.createVariable("z", "f4", ("time", "lev", "lat", "lon"))
        for day in range(times):
            ps[day] = surface = (101300 + 800 * np.sin(5 * lam + day) - mountains).astype("f4")
            pressure = middles["ap"][:, None, None] + middles["b"][:, None, None] * surface
            z[day] = _noisy(truth(day, *np.ix_(lat, lon), pressure), day, times - 1)


def _noisy(values: np.ndarray, day: int, last: int) -> np.ndarray:
    if day == last:
        return values
    return values + NOISE * np.random.default_rng(day).standard_normal(values.shape, np.float32)


@contextmanager
def _dataset(
    path: Path, days: range, lat: np.ndarray, lon: np.ndarray
) -> Iterator[netCDF4.Dataset]:
    """A new file with these coordinates. It takes its name only once it is whole."""
    draft = path.with_suffix(".draft")
    with netCDF4.Dataset(draft, "w") as file:
        for name, values, units in [
            ("time", np.array(days), "days since 2000-01-01"),
            ("lat", lat, "degrees_north"),
            ("lon", lon, "degrees_east"),
        ]:
            dims = (name,) if values.ndim == 1 else ("y", "x")
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            file.createVariable(name, "f8", dims)[:] = values
            file[name].units = units
        yield file
    draft.replace(path)
