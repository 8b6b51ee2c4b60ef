"""The global grids that CDO knows by name."""

import re

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import CallError

EXAMPLES = "r360x180, global_0.25 or n80"
MOST_NODES = 10**7
_MOST_GAUSSIAN = 8000
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"


def named_grid(name: str) -> xr.Dataset | None:
    """The grid that CDO calls `name`, if there is one.

    >>> named_grid("r8x4")["lat"].values
    array([-67.5, -22.5,  22.5,  67.5])
    """
    text = name.strip().lower()
    if match := re.fullmatch(r"r([0-9]+)[x/_]([0-9]+)", text):
        nx, ny = (_checked(name, int(count)) for count in match.groups())
        lat = np.linspace(-90, 90, ny) if ny % 2 and ny > 1 else _centres(-90, 180 / ny, ny)
        return lonlat(np.arange(nx) * 360 / nx, lat)
    if match := re.fullmatch(rf"(global|zonal)(?:_({_NUMBER}))?", text):
        step = float(match[2] or 1)
        nx, ny = (_checked(name, int(span / step + 0.5) if step > 0 else 0) for span in (360, 180))
        lon = _centres(-180, step, nx) if match[1] == "global" else np.zeros(1)
        return lonlat(lon, _centres(-90, step, ny))
    if match := re.fullmatch(r"[nf]([0-9]+)", text):
        n = _checked(name, int(match[1]))
        return lonlat(np.arange(4 * n) * 90 / n, gaussian_latitudes(2 * n))
    if match := re.fullmatch(rf"lon=({_NUMBER})[_/x]lat=({_NUMBER})", text):
        return lonlat(np.array([float(match[1])]), np.array([float(match[2])]))
    return None


def gaussian_latitudes(count: int) -> Floats:
    """From north to south."""
    from scipy.special import roots_legendre

    if count > 2 * _MOST_GAUSSIAN:
        raise CallError(
            f"a Gaussian grid of {count} latitudes is past the limit, n{_MOST_GAUSSIAN}"
        )
    return np.degrees(np.arcsin(roots_legendre(count)[0]))[::-1]


def lonlat(lon: Floats, lat: Floats) -> xr.Dataset:
    """The grid with these longitudes and latitudes."""
    return xr.Dataset(
        coords={
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        }
    )


def _centres(start: float, step: float, count: int) -> Floats:
    return np.round(start + (np.arange(count) + 0.5) * step, 12)


def _checked(name: str, count: int) -> int:
    if not 1 <= count <= MOST_NODES:
        raise CallError(
            f"the grid {name} has {count:,} nodes on an axis; allowed: 1 to {MOST_NODES:,}"
        )
    return count
