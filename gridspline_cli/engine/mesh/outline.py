"""The edge of a curvilinear grid's usable cells, around the grid and around its holes.

`Outline` finds the nearest position on that edge, for a point outside that is to be clamped or
extrapolated. `plane_extent` and `sphere_extent` give the range of the true coordinates.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.mesh.cells import Cells, corners_of
from gridspline_cli.engine.mesh.inversion import Ladder
from gridspline_cli.engine.mesh.topology import dot, lengths

#: Each side is divided into this many segments, which follow its curve.
_SEGMENTS = 4
#: So many segments, those with the nearest middles, are tried for each point.
_TRIED = 6
#: A segment's tangents are taken this far inside it, in cells, so that they are its own cell's.
_INWARD = 1e-7


def outer_sides(cells: Cells) -> tuple[Indices, Indices, Indices]:
    """The sides that have a usable cell on one hand only.

    They are given as three arrays `[2, side]`: the first corner, the last corner and the cell.
    """
    found = []
    for k, direction in enumerate(cells.directions):
        # Compare the cells before and after each line across direction k. Past the edge there is no
        # usable cell, unless the grid wraps round.
        margin = [(1 - k, 1 - k), (k, k)]
        usable = np.pad(cells.usable, margin, "wrap" if direction.periodic else "constant")
        across, along = np.eye(2, dtype=np.int64)[[k, 1 - k], :, None]
        before, after = (np.delete(usable, end, axis=k) for end in (-1, 0))
        corner = np.array(np.nonzero(before != after))
        # A side's cell has the index of its first corner, or one less if it lies before the line.
        cell = corner - across * before[tuple(corner)]
        found.append((corner, corner + along, cell % np.array(cells.usable.shape)[:, None]))
    starts, ends, owners = np.concatenate(found, axis=-1)
    return starts, ends, owners


class Outline:
    """The outer sides as short, nearly straight segments.

    Both ends of each have `positions` in the grid's indices, `[end, j or i, segment]`, and `places`
    and `tangents` as vectors in three dimensions, `[end, 3, segment]`. `steps` says how far down
    the ladder of schemes each segment's cell is.
    """

    def __init__(self, ladder: Ladder) -> None:
        cells = ladder.cells
        starts, ends, owners = outer_sides(cells)
        low, high = (np.array([cells.lines[k][x[k]] for k in (0, 1)]) for x in (starts, ends))
        along = np.repeat(high - low, _SEGMENTS, axis=1) / _SEGMENTS
        number = np.tile(np.arange(_SEGMENTS), low.shape[1])
        first = np.repeat(low, _SEGMENTS, axis=1) + along * number
        self.positions = np.array([first, first + along])
        self._lengths = lengths(self.positions[1] - self.positions[0])  # in cells
        self.steps = np.repeat(ladder.steps[tuple(owners)], _SEGMENTS)
        self.places, self.tangents = np.empty((2, 2, 3, len(self.steps)))
        for end, inward in enumerate((_INWARD, -_INWARD)):
            place, along_j, along_i = ladder.evaluate(
                self.positions[end] + inward * along, self.steps
            )
            tangent = np.where(along[0] != 0, along_j, along_i)
            if cells.space.on_sphere:
                place /= lengths(place)
                tangent -= place * dot(place, tangent)
            self.places[end], self.tangents[end] = place, tangent

    @cached_property
    def _middles(self) -> Any:
        from scipy.spatial import KDTree

        # Compact nodes prune badly for points far from a curve.
        return KDTree(self.places.mean(axis=0).T, 32, compact_nodes=False, balanced_tree=False)

    def nearest(self, places: Floats) -> tuple[Floats, Array]:
        """The position `[2, point]` on the outline nearest to each place, and its ladder step.

        A few near segments are tried. Along each, the distance is least either at an end, or where
        it turns from falling to rising, which is found by a line between its rates at the two ends.
        """
        count = len(self.steps)
        if not count:
            return np.full((2, places.shape[1]), np.nan), np.zeros(places.shape[1], np.uint8)
        # The tree answers with `count` if a distance overflows.
        segments = np.minimum(self._middles.query(places.T, min(_TRIED, count))[1], count - 1)
        start, end = self.places[:, :, segments] - places[:, :, None]
        # The distance is least where the tangent is square to the line of sight.
        falling = -dot(start, self.tangents[0][:, segments])
        rising = dot(end, self.tangents[1][:, segments])
        between = (falling > 0) & (rising > 0)
        fractions = np.where(between, falling / (falling + rising), lengths(end) < lengths(start))
        # Along a segment, half the square of the distance changes at those rates.
        squares = np.where(
            between,
            dot(start, start) - falling * fractions * self._lengths[segments],
            np.minimum(dot(start, start), dot(end, end)),
        )
        best = np.arange(len(segments)), squares.argmin(axis=1)
        low, high = self.positions[:, :, segments[best]]
        return low + fractions[best] * (high - low), self.steps[segments[best]]


# --- The least and greatest true coordinates of a grid's usable cells.

Extent = tuple[tuple[float, float], tuple[float, float]]

#: Degrees are rounded to this many decimals, which undoes their trip through unit vectors.
_DECIMALS = 11
#: A place this near the axis of the sphere is a pole, and has no longitude.
_POLAR = 1e-7
#: A grid this far from that axis, which is 640 km, cannot reach it by the bulge of a cell.
_ASIDE = 0.1


def plane_extent(cells: Cells) -> Extent:
    """The range of each of a plane's coordinates."""
    (low, high), space = _extreme_places(cells), cells.space
    first, second = (x.tolist() for x in space.coordinates(np.c_[low.diagonal(), high.diagonal()]))
    return (first[0], first[1]), (second[0], second[1])


def _extreme_places(cells: Cells) -> tuple[Floats, Floats]:
    """The usable corners that are least along x, y and z, as `[3, axis]`; and the greatest."""
    used, flat = corners_of(cells.usable), cells.corners.reshape(3, -1)
    least = [np.where(used, x, np.inf).argmin() for x in cells.corners]
    greatest = [np.where(used, x, -np.inf).argmax() for x in cells.corners]
    return flat[:, least], flat[:, greatest]


def sphere_extent(cells: Cells, held_poles: Callable[[], Mask]) -> Extent:
    """The range of latitudes, and the shortest eastward arc of longitudes that covers the grid.

    `held_poles` says whether the south and the north pole are in a usable cell. That takes a
    search, so it is not asked of a grid that lies to one side of the sphere's axis.
    """
    (low, high), space = _extreme_places(cells), cells.space
    is_aside = max(low[0, 0], low[1, 1], -high[0, 0], -high[1, 1]) > _ASIDE
    holds_poles = np.zeros(2, bool) if is_aside else held_poles()
    latitudes = space.coordinates(np.c_[low[:, 2], high[:, 2]])[0]
    south, north = np.where(holds_poles, (-90, 90), np.round(latitudes, _DECIMALS))
    # Unless a pole is inside, every meridian that meets the grid also meets its outline.
    ends = np.stack([cells.corners[:, j, i] for j, i in outer_sides(cells)[:2]], axis=1)
    polar = np.hypot(ends[0], ends[1]) < _POLAR
    on_outline = np.array([(polar & (ends[2] * sign > 0)).any() for sign in (-1, 1)])
    arc = None
    if not (holds_poles & ~on_outline).any():
        arc = _shortest_arc(space.coordinates(ends[..., ~polar.any(axis=0)])[1])
    west, east = arc or (space.west, space.west + 360)
    return (float(south), float(north)), (west, east)


def _shortest_arc(ends: Floats) -> tuple[float, float] | None:
    """The arc that covers the short arcs between longitudes `[2, arc]`; None for a full circle."""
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
