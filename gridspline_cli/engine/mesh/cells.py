"""Which cells of a curvilinear grid are part of it, judged once and from the coordinates alone.

Real grids have fill values over land, gaps, and cells that overlap or are flipped. Start at
`judged_cells`, at the end: it drops the nodes that are fill values, has `topology` find the seams
and poles, and gives `Cells`, which says which cells are usable and which wins where they overlap.

A *place* is a vector `[3, ...]`: a unit vector on the sphere, or (first, second, 0) in a plane.
"""

from functools import cached_property

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.mesh.topology import (
    Direction,
    Space,
    closed,
    directions_of,
    lengths,
    possible,
)
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import DataError

# --- Nodes whose coordinates are an undeclared fill value that could also be a place.
#
# Ocean models leave (0, 0) or (-1, -1) where a processor had only land. Yet a grid may have a true
# node at 0N 0E, so each such node is tested against the lines of nodes that lead up to it.

#: How far a true node may lie from where a line of nodes points, in that line's last step. A node
#: beside its equals must fit closely; a lone one only be near, as the grid may be irregular.
_FIT_AMONG_EQUALS = 0.5
_FIT_ALONE = 3.0
#: A file has one or two fill values. More repeated pairs are coordinates that were rounded away.
_MOST_FILL_VALUES = 4
_DIRECTIONS = ((0, 1), (0, -1), (1, 0), (-1, 0))


def filled_nodes(first: Array, second: Array, places: Floats, on_sphere: bool) -> Mask:
    """Which nodes `[j, i]` hold (0, 0), or a pair that fills a whole cell, and do not belong there.

    `places` is NaN where the coordinates are impossible.
    """
    suspect = (first == 0) & (second == 0)
    if not on_sphere:
        # The centre of a polar grid is a whole outer line of zeros.
        for line in (suspect[0], suspect[-1], suspect[:, 0], suspect[:, -1]):
            if line.all() and suspect.sum() == len(line):
                line[:] = False
    collapsed = _collapsed_cells(first) & _collapsed_cells(second) & ~np.isnan(places[0, 1:, 1:])
    for _ in range(_MOST_FILL_VALUES):
        if not collapsed.any():
            break
        node = np.unravel_index(collapsed.argmax(), collapsed.shape)
        suspect |= (first == first[node]) & (second == second[node])
        collapsed &= ~suspect[1:, 1:]
    if suspect.any():
        suspect[suspect] = ~_fitting(places, suspect)
    return suspect


def _collapsed_cells(x: Array) -> Mask:
    corner = x[:-1, :-1]
    return (corner == x[1:, :-1]) & (corner == x[:-1, 1:]) & (corner == x[1:, 1:])


def _fitting(places: Floats, suspect: Mask) -> Mask:
    """For each suspect node, whether it continues a line of two sound nodes."""
    j, i = np.nonzero(suspect)
    sound, padded = np.pad(~suspect & ~np.isnan(places[0]), 2), np.pad(suspect, 2)
    misfit = np.full(len(j), np.nan)
    alone = np.ones(len(j), bool)
    for dj, di in _DIRECTIONS:
        alone &= ~padded[j + 2 + dj, i + 2 + di]
        rows = np.flatnonzero(sound[j + 2 + dj, i + 2 + di] & sound[j + 2 + 2 * dj, i + 2 + 2 * di])
        own, near, far = (places[:, j[rows] + k * dj, i[rows] + k * di] for k in range(3))
        misfit[rows] = np.fmin(misfit[rows], lengths(2 * near - far - own) / lengths(near - far))
    return np.where(alone, ~(misfit > _FIT_ALONE), misfit < _FIT_AMONG_EQUALS)


# --- Judging the cells.

#: A cell's *rank* decides between cells that overlap: the lowest wins. Where the grid is folded
#: over, no cell is the right one, so that rank beats all. Usable cells follow in `_SIZES` ranks,
#: smallest first, since a model that refines an inland sea lays it over coarser cells of land.
#: Then, likewise, come those that touch a flipped cell, and last those that fill the gap at a fold
#: or pole.
FOLDED, _SIZES, _GAP_FILLER, UNUSABLE = 0, 120, 254, 255

#: A side this many times longer than is usual along its line spans a gap in the grid.
_TOO_LONG = 5.0
#: What is usual is the median of this many sides each way, so up to three long ones in a row are
#: a gap, and more are a coarser part of the grid.
_NEIGHBOURS = 3
#: A cell is empty if its area is below this part of what its diagonals could span.
_EMPTY = 1e-12
#: Four nodes in a line are rough if their third difference exceeds this many middle steps, as where
#: the spacing more than doubles. Up to there a wide stencil was measured to err less than a line.
_ROUGH = 1.0
#: Nodes that are worked on at once, so that the temporaries stay in the processor's cache.
_BATCH_NODES = 1 << 14
#: About this many cells tell the usual size.
_SAMPLE = 4096
#: The latitude a metre short of a pole.
BESIDE_POLE = 90 - 1e-5


class Cells:
    """The cells `[j, i]` between a grid's lines, with those that close a seam, fold or cap.

    `corners[3, j, i]` are their places. `handedness` is the sign of most cells' area from j to i.
    `ranks` has a rank for each cell, and `usable` says which are part of the grid. `rough[k]`
    marks the sides along direction k that lie in the middle of four rough nodes.
    """

    def __init__(self, corners: Floats, directions: tuple[Direction, Direction], space: Space):
        self.directions, self.space = directions, space
        self.lines = directions[0].lines, directions[1].lines
        self.corners = corners
        rough_j, long_j = self._judge_sides(0)
        rough_i, long_i = self._judge_sides(1)
        self.rough = rough_j, rough_i
        areas = self._areas()
        areas[long_j[:, :-1] | long_j[:, 1:] | long_i[:-1] | long_i[1:]] = 0
        positive, negative = areas > 0, areas < 0
        self.handedness = 1.0 if positive.sum() >= negative.sum() else -1.0
        self.usable, flipped = (positive, negative) if self.handedness > 0 else (negative, positive)
        self.flipped_count = int(flipped.sum())
        self._usable_sample = np.divmod(_sample(np.flatnonzero(self.usable)), areas.shape[1])
        self.ranks = self._ranks(np.abs(areas, out=areas), flipped)

    @property
    def between_nodes(self) -> tuple[slice, slice]:
        """All cells but those that fill the gap at a fold or pole."""
        j, i = (slice(d.lead, d.lead + len(d.kept) - 1 + d.periodic) for d in self.directions)
        return j, i

    def at(self, positions: Floats) -> tuple[Indices, Indices]:
        """The cell at each of the finite `positions[2, point]`; beyond the edge, the outer one."""
        found = []
        for x, direction, count in zip(positions, self.directions, self.usable.shape, strict=True):
            cell = np.floor(x) + (direction.lead - direction.kept.start)
            found.append(cell % count if direction.periodic else np.clip(cell, 0, count - 1))
        return found[0].astype(np.int64), found[1].astype(np.int64)

    def beside_caps(self, lat: Floats) -> Floats:
        """The latitudes, moved off any pole that a cap covers.

        All cells of a cap meet there. A point's longitude, not rounding, is to choose among them.
        """
        for sign in self._capped_poles:
            lat = np.where(sign * lat > BESIDE_POLE, sign * BESIDE_POLE, lat)
        return lat

    @cached_property
    def _capped_poles(self) -> list[float]:
        return [
            np.sign(np.nansum(self.corners[2].take(line, axis=k)))
            for k, direction in enumerate(self.directions)
            for end, line in zip(direction.ends, (0, -1), strict=True)
            if end.kind == "cap"
        ]

    def usual_widths(self) -> tuple[float, float]:
        """The median extent of a usable cell along each coordinate; on the sphere, in radians."""
        j, i = self._usable_sample
        sides = np.array([self.corners[:, j + 1, i], self.corners[:, j, i + 1]])
        sides -= self.corners[:, j, i]
        if self.space.on_sphere:
            width = float(np.median(np.minimum(lengths(sides[0]), lengths(sides[1]))))
            return width, width
        first, second = np.median(np.abs(sides[:, :2]).max(axis=0), axis=1)
        return float(first), float(second)

    def _areas(self) -> Floats:
        """Twice the signed area of each cell, or 0 if it is empty or lacks a corner."""
        rows, columns = (size - 1 for size in self.corners.shape[1:])
        areas = np.empty((rows, columns))
        for batch in row_batches(rows, columns):
            low, high = self.corners[:, batch], self.corners[:, batch.start + 1 : batch.stop + 1]
            a, b = high[..., :-1] - low[..., 1:], high[..., 1:] - low[..., :-1]
            area = self.space.areas(high[..., 1:] + low[..., :-1], a, b)
            areas[batch] = np.where(np.abs(area) > _EMPTY * lengths(a) * lengths(b), area, 0)
        return areas

    def _judge_sides(self, k: int) -> tuple[Mask, Mask]:
        """Of the cells' sides that run along direction k: which are rough, and which too long."""
        rough, long = np.zeros((2, *np.subtract(self.corners.shape[1:], (1 - k, k))), bool)
        own = self.between_nodes[k]
        # Each of these is [.., along, across].
        nodes = np.moveaxis(self.corners, k + 1, 1)[:, own.start : own.stop + 1]
        rough_along, long_along = (np.moveaxis(x, k, 0)[own] for x in (rough, long))
        periodic = self.directions[k].periodic
        for batch in row_batches(nodes.shape[2], nodes.shape[1] // (1 if k else 4)):
            sides = np.diff(nodes[..., batch], axis=1)
            widths = lengths(sides)
            noise = np.broadcast_to(self.space.noise(nodes[:, 1:, batch]), widths.shape)
            long_along[:, batch] = _too_long(widths, noise, periodic)
            inner = slice(None) if periodic else slice(1, -1)
            if periodic:
                sides = np.concatenate([sides[:, -1:], sides, sides[:, :1]], axis=1)
            third = lengths(np.diff(sides, 2, axis=1))
            # The weights of a third difference, 1 3 3 1, add up to 8.
            rough_along[inner, batch] = third > _ROUGH * widths[inner] + 8 * noise[inner]
        return rough, long

    def _ranks(self, areas: Floats, flipped: Mask) -> Array:
        ranks = np.full(areas.shape, UNUSABLE, np.uint8)
        if not self.usable.any():
            return ranks
        ranks[self.usable] = _GAP_FILLER
        own = self.between_nodes
        # In steps of the square root of 2, so that like cells tie and the first stored one wins.
        usual = np.median(areas[self._usable_sample])
        for rows in row_batches(*areas[own].shape):
            sizes = np.rint(2 * np.log2(areas[own][rows] / usual))
            sizes = np.clip(sizes, 1 - _SIZES // 2, _SIZES // 2) + _SIZES // 2
            np.copyto(ranks[own][rows], sizes, "unsafe", where=self.usable[own][rows])
        if self.flipped_count:
            ranks[~all_corners(~corners_of(flipped)) & (ranks <= _SIZES)] += _SIZES
            # A fold is a sheet of flipped cells. One line of them is only a step back, as between
            # the scans of a satellite, and those that are rough both ways are made-up land.
            rough_j, rough_i = self.rough
            jumbled = (rough_j[:, :-1] | rough_j[:, 1:]) & (rough_i[:-1] | rough_i[1:])
            ranks[corners_of(all_corners(flipped & ~jumbled))] = FOLDED
        return ranks


def row_batches(rows: int, columns: int) -> list[slice]:
    """Batches of rows that are small enough to work on within the processor's cache."""
    return ranges(rows, max(_BATCH_NODES // max(columns, 1), 1))


def all_corners(nodes: Mask) -> Mask:
    """The cells that have these nodes at all four corners."""
    return nodes[:-1, :-1] & nodes[1:, :-1] & nodes[:-1, 1:] & nodes[1:, 1:]


def corners_of(cells: Mask) -> Mask:
    """The nodes that are a corner of any of these cells."""
    return ~all_corners(~np.pad(cells, 1))


def _sample(values: Array) -> Array:
    return values[np.linspace(0, len(values) - 1, min(len(values), _SAMPLE)).astype(np.int64)]


def _too_long(widths: Floats, noise: Floats, periodic: bool) -> Mask:
    """Which of `widths[along, across]` are many times the median of those around them."""
    long = np.zeros(widths.shape, bool)
    # Most lines have no side that is so much longer than any other.
    lines = np.flatnonzero(np.fmax.reduce(widths) > _TOO_LONG * np.fmin.reduce(widths))
    if not lines.size:
        return long
    widths, margin = widths[:, lines], ((_NEIGHBOURS, _NEIGHBOURS), (0, 0))
    padded = np.pad(widths, margin, "wrap" if periodic else "reflect")
    around = [padded[k : k + len(widths)] for k in range(2 * _NEIGHBOURS + 1)]
    limit = widths / _TOO_LONG - 2 * noise[:, lines]
    shorter, others = np.zeros((2, *widths.shape), np.int8)
    for neighbour in around:
        shorter += neighbour < limit
        others += neighbour >= limit
    if not periodic:
        # An outer side has neighbours on one hand only, so steady stretching must not count.
        shorter[[0, -1]] *= around[_NEIGHBOURS + 1][[0, -1]] < limit[[0, -1]]
    long[:, lines] = shorter >= np.maximum(others, 1)
    return long


# --- From stored coordinates to judged cells, or to the reason why they make no grid.

#: If more than this fraction of the cells is flipped, the grid has no handedness of its own.
_MOST_FLIPPED = 0.25


def judged_cells(first: Array, second: Array, on_sphere: bool, names: str) -> tuple[Cells, Mask]:
    """The cells of stored coordinates `[j, i]`, and which of those nodes have a place.

    `names` says what messages call the coordinates.
    """
    remedy = "give the points by the grid's own axes, or take the coordinates from another file"
    if min(first.shape) < 2:
        raise DataError(
            f"{names} have the shape {first.shape}, and a cell needs 2 x 2 nodes; {remedy}"
        )
    placed = possible(first, second, on_sphere)
    if not placed.any():
        raise DataError(f"{names} are missing or impossible at every node; {remedy}")
    space = Space.of(first, second, placed, on_sphere)
    places = np.empty((3, *first.shape))
    for batch in row_batches(*first.shape):
        places[:, batch] = space.places(first[batch], second[batch])
    np.copyto(places, np.nan, where=~placed)
    placed &= ~filled_nodes(first, second, places, on_sphere)
    np.copyto(places, np.nan, where=~placed)
    cells = None
    if all_corners(placed).any():
        directions = directions_of(places, space)
        places = closed(places, directions)  # so that only one copy is held while it is judged
        cells = Cells(places, directions, space)
    if cells is None or not cells.usable.any():
        raise DataError(
            f"{names} enclose no cell: their nodes are equal, in one line, or missing; {remedy}"
        )
    count = cells.flipped_count + int(cells.usable.sum())
    if cells.flipped_count > _MOST_FLIPPED * count:
        raise DataError(
            f"{names} fold over themselves: {cells.flipped_count:,} of {count:,} cells are "
            f"flipped, so a point has no one place; {remedy}"
        )
    return cells, placed
