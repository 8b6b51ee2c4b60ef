"""The global grids that CDO knows by name, and the latitudes of Gaussian grids."""

import re

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import CallError
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH

EXAMPLES = "r360x180, global_0.25 or n80"
#: On one axis: a node every 4 m round the equator. More can only be a slip of the keys.
MOST_NODES = 10**7
#: From pole to equator, as in ECMWF's finest grid. The cost of the roots grows with the square.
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
        return lonlat(np.arange(nx) * 360 / nx, regular_latitudes(ny))
    if match := re.fullmatch(rf"(global|zonal)(?:_({_NUMBER}))?", text):
        step = float(match[2] or 1)
        nx, ny = (_checked(name, int(span / step + 0.5) if step > 0 else 0) for span in (360, 180))
        lat = _centres(-90, step, ny)
        if match[1] == "zonal":
            return with_axis_bounds(lonlat(np.zeros(1), lat), "lon", np.array([-180.0, 180.0]))
        return lonlat(_centres(-180, step, nx), lat)
    if match := re.fullmatch(r"[nf]([0-9]+)", text):
        n = _checked(name, int(match[1]))
        return lonlat(np.arange(4 * n) * 90 / n, gaussian_latitudes(2 * n))
    if match := re.fullmatch(rf"lon=({_NUMBER})[_/x]lat=({_NUMBER})", text):
        return lonlat(np.array([float(match[1])]), np.array([float(match[2])]))
    return None


def regular_latitudes(count: int) -> Floats:
    """Even latitudes from south to north. As in CDO, an odd number of them includes the poles."""
    if count % 2 and count > 1:
        return np.linspace(-90.0, 90.0, count)
    return _centres(-90, 180 / count, count)


def gaussian_latitudes(count: int) -> Floats:
    """North to south, the latitudes whose sines are the roots of Legendre's polynomial."""
    from scipy.special import roots_legendre

    if count > 2 * _MOST_GAUSSIAN:
        raise CallError(
            f"a Gaussian grid of {count} latitudes is past the limit, n{_MOST_GAUSSIAN}"
        )
    return np.degrees(np.arcsin(roots_legendre(count)[0]))[::-1]


def gaussian_band(first: float, last: float, size: int, n: int | None) -> Floats | None:
    """The `size` latitudes from about `first` to about `last` of a Gaussian grid, if it has them.

    The grid has `n` latitudes from pole to equator. If that is not known, the step tells.

    >>> gaussian_band(41.532, 58.143, 4, None).round(2)
    array([41.53, 47.07, 52.61, 58.14])
    """
    if n is not None:
        counts = [2 * n]
    elif first == last or size == 1:
        return None
    else:
        # The step of 2n latitudes is close to 180 / (2n + 1/2) degrees.
        n = round(90 * (size - 1) / abs(last - first) - 0.25)
        counts = [2 * k for k in (n, n - 1, n + 1) if 0 < k <= _MOST_GAUSSIAN]
    for count in counts:
        whole = gaussian_latitudes(count)[:: 1 if first >= last else -1]
        band = whole[np.abs(whole - first).argmin() :][:size]
        # The ends are given rounded, but well within a tenth of a step.
        if len(band) == size and np.abs(band[[0, -1]] - (first, last)).max() < 18 / count:
            return band
    return None


def lonlat(lon: Floats, lat: Floats) -> xr.Dataset:
    """The grid with these longitudes and latitudes."""
    return xr.Dataset(
        coords={
            "lat": ("lat", lat, {"units": DEGREES_NORTH}),
            "lon": ("lon", lon, {"units": DEGREES_EAST}),
        }
    )


def with_axis_bounds(grid: xr.Dataset, name: str, bounds: Floats) -> xr.Dataset:
    """The grid, with these two ends for each cell along one of its axes."""
    own = f"{name}_bnds"
    axis = grid[name].assign_attrs(bounds=own).variable
    return grid.assign_coords({name: axis, own: ((name, "bnds"), bounds.reshape(-1, 2))})


def _centres(start: float, step: float, count: int) -> Floats:
    return np.round(start + (np.arange(count) + 0.5) * step, 12)


def _checked(name: str, count: int) -> int:
    if not 1 <= count <= MOST_NODES:
        raise CallError(
            f"the grid {name} has {count:,} nodes on an axis; allowed: 1 to {MOST_NODES:,}"
        )
    return count
