"""The least and greatest true coordinates of a grid's usable cells."""

import numpy as np

from gridspline_cli.engine.arrays import Floats, Mask
from gridspline_cli.engine.mesh.cells import Cells, corners_of
from gridspline_cli.engine.mesh.outline import outer_sides

Extent = tuple[tuple[float, float], tuple[float, float]]

#: Degrees are rounded to this many decimals, which undoes their trip through unit vectors.
_DECIMALS = 11
#: A place this near the axis of the sphere is a pole, and has no longitude.
_POLAR = 1e-7


def plane_extent(cells: Cells) -> Extent:
    """The range of each coordinate."""
    x, y = cells.corners[:2, corners_of(cells.usable)]
    return (float(x.min()), float(x.max())), (float(y.min()), float(y.max()))


def sphere_extent(cells: Cells, holds_poles: Mask) -> Extent:
    """The range of latitudes, and the shortest eastward run of longitudes that covers the grid.

    `holds_poles` says whether the south and the north pole are in a usable cell.
    """
    space = cells.space
    lat = space.coordinates(cells.corners[:, corners_of(cells.usable)])[0].round(_DECIMALS)
    south, north = np.where(holds_poles, (-90, 90), (lat.min(), lat.max()))
    # Unless a pole is inside, every meridian that meets the grid also meets its outline.
    ends = np.stack([cells.corners[:, j, i] for j, i in outer_sides(cells)[:2]], axis=1)
    polar = np.hypot(ends[0], ends[1]) < _POLAR
    on_outline = np.array([(polar & (ends[2] * sign > 0)).any() for sign in (-1, 1)])
    run = None
    if not (holds_poles & ~on_outline).any():
        run = _shortest_run(space.coordinates(ends[..., ~polar.any(axis=0)])[1])
    west, east = run or (space.west, space.west + 360)
    return (float(south), float(north)), (west, east)


def _shortest_run(ends: Floats) -> tuple[float, float] | None:
    """The run that covers the short arcs between longitudes `[2, arc]`; None for a full circle."""
    if not ends.size:
        return None
    turn = (ends[1] - ends[0] + 180) % 360 - 180
    west = np.where(turn >= 0, ends[0], ends[1])
    order = np.argsort(west)
    west, east = west[order], (west + np.abs(turn))[order]
    # How far the arcs before each one reach, those that come round the circle included.
    reached = np.maximum.accumulate(np.r_[east.max() - 360, east[:-1]])
    widest = np.argmax(west - reached)
    if west[widest] - reached[widest] < 1e-9:
        return None
    return round(float(west[widest]), _DECIMALS), round(float(reached[widest]) + 360, _DECIMALS)
