"""The cells of each kind of 2-D grid, as `Polygons`.

A grid of two axes has its cells' bounds, and perhaps a projection. A curvilinear grid has stored
corners, or else they are inferred from its nodes. Coordinates come as (lat, lon), or as a plane's
(y, x).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.mesh.cells import row_batches
from gridspline_cli.engine.overlaps.polygons import Polygons

#: Takes a grid's own (y, x) to true coordinates.
ToTrue = Callable[[Floats, Floats], tuple[Floats, Floats]]

#: The most degrees of a quad, along latitude and longitude. A parallel is no great circle, but arcs
#: this short follow it within 5 m.
ARCS = (10.0, 0.25)
#: Cells repeat, in halos and at folds, only within this many lines of a grid's edge.
_BORDER = 7
#: Nodes are copies if they lie within this part of their cell, and corners within this part.
_SAME_NODE, _SAME_CORNER = 0.02, 0.25
#: A cell that reaches less far in longitude has much the same shape on the sphere as on a chart.
_PLAIN_DEGREES = 5
#: A cell's corners in turn, as steps in j and i from its first.
_AROUND = ((0, 0), (0, 1), (1, 1), (1, 0))
#: The three ways to join four points. A cell's stored corners take the first that does not cross.
_JOINS = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])


def vertices(first: Array, second: Array, on_sphere: bool) -> Floats:
    """Coordinates as `[.., 3]`, in the form that `clipping` takes."""
    if not on_sphere:
        return np.stack(np.broadcast_arrays(second, first, 1.0), axis=-1, dtype=np.float64)
    lat, lon = (np.radians(x, dtype=np.float64) for x in (first, second))
    radius = np.where(np.abs(first) == 90, 0, np.cos(lat))  # so that a pole is one point
    parts = radius * np.cos(lon), radius * np.sin(lon), np.sin(lat)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def coordinates_of(points: Floats, on_sphere: bool) -> tuple[Floats, Floats]:
    """The inverse of `vertices`, for `points[3, ..]` that need not have unit length."""
    x, y, z = points
    if not on_sphere:
        return y, x
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def outer_corners(grid: Polygons) -> tuple[Floats, Floats]:
    """The coordinates of the corners of a grid's first and last rows and columns, flat."""
    rows, columns = (slice(0, size) for size in grid.shape)
    spans = [(slice(j, j + 1), columns) for j in (0, rows.stop - 1)]
    spans += [(rows, slice(i, i + 1)) for i in (0, columns.stop - 1)]
    corners = np.concatenate([grid.corners(*span)[0].reshape(-1, 3) for span in spans])
    return coordinates_of(corners.T, grid.on_sphere)


def moved(grid: Polygons, move: ToTrue) -> Polygons:
    """The same cells on another datum or in other units. `move` takes and gives flat arrays."""
    return replace(grid, corners=partial(_moved_corners, grid, move))


def _moved_corners(grid: Polygons, move: ToTrue, *spans: slice) -> tuple[Floats, Indices, Indices]:
    corners, rows, columns = grid.corners(*spans)
    coordinates = move(*coordinates_of(corners.reshape(-1, 3).T, grid.on_sphere))
    return vertices(*coordinates, grid.on_sphere).reshape(corners.shape), rows, columns


# --- Grids of two axes


def cells_of_axes(
    bounds: tuple[Floats, Floats], on_sphere: bool, to_true: ToTrue | None, are_angles: bool
) -> Polygons:
    """The cells that have these `bounds[cell, 2]` along y and x; NaN leaves a line of them out.

    If the axes `are_angles`, true or rotated, their cells are cut into quads of at most `ARCS`, and
    a column that lies a whole turn from an earlier one repeats it.
    """
    (y, x), repeats = bounds, np.empty((2, 0), np.int64)
    if are_angles:
        turn = np.round(x.mean(axis=1) % 360, 4) % 360
        _, first, group = np.unique(turn, return_index=True, return_inverse=True)
        copies = np.flatnonzero((first[group] != np.arange(len(x))) & ~np.isnan(turn))
        rows = np.arange(len(y))[:, None] * len(x)
        repeats = np.array([(rows + copies).ravel(), (rows + first[group][copies]).ravel()])
        x = np.where(np.isin(np.arange(len(x)), copies)[:, None], np.nan, x)
        y = _under_arcs(y, np.abs(x[:, 1] - x[:, 0]))
    arcs = ARCS if are_angles else (np.inf, np.inf)
    corners = partial(_corners_of_axes, (y, x), arcs, on_sphere, to_true)
    return Polygons((len(y), len(x)), on_sphere, corners, repeats)


def _under_arcs(latitudes: Floats, widths: Floats) -> Floats:
    """Where the ends of arcs must lie for their mean latitude to be a parallel's.

    An arc of d radians bulges poleward, by d² sin 2φ / 24 on average. All columns, which have these
    `widths`, take one shift, so that their quads still meet. Cells then keep their true areas.
    """
    widths = widths[widths > 0]
    if not widths.size:
        return latitudes
    arcs = np.radians(widths / _counts(widths, ARCS[1]))
    bulge = np.average(arcs**2, weights=widths) * np.sin(np.radians(2 * latitudes)) / 24
    return latitudes - np.degrees(bulge)  # type: ignore[no-any-return]


def _counts(widths: Floats, arc: float) -> Indices:
    """How many quads lie across each cell."""
    return np.nan_to_num(np.ceil(widths / arc - 1e-6)).clip(1).astype(np.int64)


def _corners_of_axes(
    bounds: tuple[Floats, Floats],
    arcs: tuple[float, float],
    on_sphere: bool,
    to_true: ToTrue | None,
    *spans: slice,
) -> tuple[Floats, Indices, Indices]:
    lines, sides, owners = list[Floats](), list[Indices](), list[Indices]()
    for along, arc, span in zip(bounds, arcs, spans, strict=True):
        low, high = along[span].T
        counts = _counts(np.abs(high - low), arc)
        owner = np.arange(len(counts)).repeat(counts)
        step = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        share = (step + np.array([[0], [1]])) / counts[owner]
        line, side = np.unique(low[owner] * (1 - share) + high[owner] * share, return_inverse=True)
        lines, sides = [*lines, line], [*sides, side.reshape(2, -1)]
        owners.append(owner + span.start)
    y, x = lines[0][:, None], lines[1]
    if to_true:
        own = [np.ravel(z) for z in np.broadcast_arrays(y, x)]
        y, x = (z.reshape(len(lines[0]), -1) for z in to_true(*own))
    lattice = vertices(y, x, on_sphere)
    corners = np.stack([lattice[sides[0][j]][:, sides[1][i]] for j, i in _AROUND], axis=2)
    return corners, owners[0], owners[1]


# --- Curvilinear grids


class CurvedCells:
    """The cells around nodes `[j, i]`, which are NaN where they have no place.

    `stored` has the corners' two coordinates, `[j, i, 4]`, if the file gives them. They may run
    either way round, or crosswise. A cell takes inferred corners if it has none that hold its node.
    `gaps[j - 1, i - 1]` marks where four nodes lie around a break in the grid, which no cell
    crosses.
    """

    def __init__(
        self,
        nodes: tuple[Array, Array],
        stored: tuple[Array, Array] | None,
        gaps: Callable[[], Mask],
        on_sphere: bool,
    ) -> None:
        self._nodes, self._stored, self._on_sphere = nodes, stored, on_sphere
        rows, columns = shape = nodes[0].shape
        self._is_inferred = ~np.isnan(nodes[0])
        #: The nodes that have a place, and how many of them take inferred corners.
        self.placed = int(self._is_inferred.sum())
        self._joins = np.zeros(shape, np.int8)
        for band in row_batches(rows, columns) if stored else ():
            self._check_stored(band)
        self.inferred = int(self._is_inferred.sum())
        if self.inferred:
            self._lattice, self._gaps = self._inferred_lattice(), np.pad(gaps(), 1)
        repeats = self._repeats()
        self._is_absent = np.isnan(nodes[0])
        self._is_absent.flat[repeats[0]] = True
        self.polygons = Polygons(shape, on_sphere, self._corners, repeats)

    def corners(self, rows: slice, columns: slice) -> Floats:
        """The corners of some cells, as `[j, i, 4, 3]`."""
        is_inferred = self._is_inferred[rows, columns]
        if not is_inferred.any() and self._stored:
            return self._stored_corners(rows, columns)
        around = [
            (slice(rows.start + j, rows.stop + j), slice(columns.start + i, columns.stop + i))
            for j, i in _AROUND
        ]
        corners = np.stack([self._lattice[spans] for spans in around], axis=2)
        if (in_gap := np.stack([self._gaps[spans] for spans in around], axis=2)).any():
            # A corner in a gap is put opposite the one across the cell from it.
            opposite = np.roll(np.where(in_gap[..., None], np.nan, corners), 2, axis=2)
            mirrored = self._on_surface(2 * self._at((rows, columns))[:, :, None] - opposite)
            corners[in_gap] = mirrored[in_gap]
        if self._stored:
            corners[~is_inferred] = self._stored_corners(rows, columns)[~is_inferred]
        return corners

    def coordinates(self) -> tuple[Floats, Floats]:
        """Both coordinates of all corners, `[j, i, 4]`, anticlockwise as CF wants them."""
        rows, columns = self._nodes[0].shape
        found = np.empty((2, rows, columns, 4))
        for band in row_batches(rows, columns):
            corners = self.corners(band, slice(0, columns))
            a, b, c, d = np.moveaxis(corners, 2, 0)
            is_clockwise = np.einsum("...c,...c->...", a, np.cross(c - a, d - b)) < 0
            corners[is_clockwise] = corners[is_clockwise][:, [0, 3, 2, 1]]
            found[:, band] = coordinates_of(np.moveaxis(corners, 3, 0), self._on_sphere)
        if self._on_sphere:
            found[1] += 360 * np.round((self._nodes[1][..., None] - found[1]) / 360)
        return found[0], found[1]

    def _corners(self, rows: slice, columns: slice) -> tuple[Floats, Indices, Indices]:
        corners = self.corners(rows, columns)
        corners[self._is_absent[rows, columns]] = np.nan
        return corners, np.r_[rows], np.r_[columns]

    def _at(self, index: tuple[slice | Indices, ...] | Mask) -> Floats:
        return vertices(self._nodes[0][index], self._nodes[1][index], self._on_sphere)

    def _on_surface(self, points: Floats) -> Floats:
        return points / _lengths(points)[..., None] if self._on_sphere else points

    def _check_stored(self, rows: slice) -> None:
        """Find how the stored corners of some rows are joined, and which hold their nodes."""
        assert self._stored
        y, x = (
            np.subtract(own[rows], node[rows, :, None], dtype=np.float64)
            for own, node in zip(self._stored, self._nodes, strict=True)
        )
        # Most are plain without any sine: they are small, and run one way round their node.
        turns = [x[..., k - 1] * y[..., k] - y[..., k - 1] * x[..., k] for k in range(4)]
        is_plain = (reduce(np.minimum, turns) > 0) | (reduce(np.maximum, turns) < 0)
        if self._on_sphere:
            is_plain &= reduce(np.maximum, np.abs(np.moveaxis(x, 2, 0))) < _PLAIN_DEGREES
        self._is_inferred[rows] &= ~is_plain
        j, i = np.nonzero(~is_plain)
        at = j + rows.start, i
        corners = vertices(self._stored[0][at], self._stored[1][at], self._on_sphere)
        self._joins[at] = np.argmin([_is_crossed(corners[:, join]) for join in _JOINS], axis=0)
        joined = np.take_along_axis(corners, _JOINS[self._joins[at]][..., None], axis=1)
        self._is_inferred[at] &= ~_hold(joined, self._at(at))

    def _stored_corners(self, rows: slice, columns: slice) -> Floats:
        assert self._stored
        first, second = (x[rows, columns] for x in self._stored)
        if (joins := self._joins[rows, columns]).any():
            first, second = (np.take_along_axis(x, _JOINS[joins], axis=2) for x in (first, second))
        return vertices(first, second, self._on_sphere)

    def _inferred_lattice(self) -> Floats:
        """The corners `[j + 1, i + 1, 3]`, each the mean of the four nodes around it.

        Nodes are continued in a line, past the grid's edge and into its holes. Where that edge
        meets itself, at a seam, a fold or a pole, its corners are then joined.
        """
        nodes = np.full((*np.add(self._nodes[0].shape, 2), 3), np.nan)
        nodes[1:-1, 1:-1] = self._at((slice(None), slice(None)))
        for axis in (0, 1, 0):
            lines = np.moveaxis(nodes, axis, 0)
            for forward in (lines, lines[::-1]):
                is_missing = np.isnan(np.moveaxis(nodes[..., 0], axis, 0))
                is_missing = is_missing if forward is lines else is_missing[::-1]
                j, i = np.nonzero(is_missing[2:] & ~is_missing[1:-1] & ~is_missing[:-2])
                forward[j + 2, i] = 2 * forward[j + 1, i] - forward[j, i]
        lattice = nodes[:-1, :-1] + nodes[1:, 1:]
        lattice += nodes[:-1, 1:]
        lattice += nodes[1:, :-1]
        del nodes
        lattice /= _lengths(lattice)[..., None] if self._on_sphere else 4
        across = lattice.swapaxes(0, 1)
        for lines in (lattice, lattice[::-1], across, across[::-1]) if self._on_sphere else ():
            outer, inner = np.diff(lines[0], axis=0), np.diff(lines[1], axis=0)
            along = np.einsum("kc,kc->k", outer, inner) - 0.05 * _lengths(inner) ** 2
            if np.count_nonzero(along < 0) > np.count_nonzero(along >= 0):  # round a pole
                lines[0] = self._on_surface(np.nanmean(lines[0], axis=0))
        index, twin = _twins(lattice.shape[:2], lambda at: lattice[at], _SAME_CORNER)
        flat = lattice.reshape(-1, 3)
        flat[index] = flat[twin]
        return lattice

    def _repeats(self) -> Indices:
        return np.array(_twins(self._nodes[0].shape, self._at, _SAME_NODE))


def _twins(
    shape: tuple[int, ...], points_at: Callable[[tuple[Indices, ...]], Floats], tolerance: float
) -> tuple[Indices, Indices]:
    """The points near a lattice's edge that lie on another, and those others, as flat indices.

    They lie within `tolerance` times the shortest step from either to a neighbour. Of such points
    the one farthest from the edge, and then the first, is the original.
    """
    from scipy.spatial import KDTree

    is_near_edge = np.ones(shape, bool)
    is_near_edge[_BORDER:-_BORDER, _BORDER:-_BORDER] = False
    j, i = np.nonzero(is_near_edge)
    points, reach = points_at((j, i)), np.full(len(j), np.inf)
    for dj, di in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        y, x = (j + dj).clip(0, shape[0] - 1), (i + di).clip(0, shape[1] - 1)
        step = _lengths(points_at((y, x)) - points)
        reach = np.fmin(reach, np.where((y == j) & (x == i), np.inf, tolerance * step))
    # A point that coincides with its neighbour is part of a pole, and no copy.
    known = np.isfinite(reach) & (reach > 1e-12)
    j, i, points, reach = j[known], i[known], points[known], reach[known]
    if len(j) < 2:
        return j[:0], j[:0]
    flat = j * shape[1] + i
    depths = np.sort([np.minimum(j, shape[0] - 1 - j), np.minimum(i, shape[1] - 1 - i)], axis=0)
    rank = np.argsort(np.lexsort([flat, -depths[1], -depths[0]]))
    distances, near = KDTree(points).query(points, min(4, len(j)))
    ranks = np.where(distances < np.minimum(reach[:, None], reach[near]), rank[near], len(rank))
    original = near[np.arange(len(near)), ranks.argmin(axis=1)]
    original = original[original]
    is_copy = original != np.arange(len(flat))
    return flat[is_copy], flat[original[is_copy]]


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...c,...c->...", vectors, vectors))


def _is_crossed(corners: Floats) -> Mask:
    """Whether quads cross themselves: then each diagonal has both other corners on one side."""
    a, b, c, d = np.moveaxis(corners, -2, 0)

    def one_side(start: Floats, end: Floats, first: Floats, second: Floats) -> Mask:
        normal = np.cross(start, end - start)
        sides = (np.einsum("...c,...c->...", normal, x - start) for x in (first, second))
        return np.multiply(*sides) > 0  # type: ignore[no-any-return]

    return one_side(a, c, b, d) & one_side(b, d, a, c)


def _hold(corners: Floats, nodes: Floats) -> Mask:
    """Whether cells enclose anything, and their nodes lie no farther out than their corners do."""
    middle = corners.mean(axis=-2)
    radius = _lengths(corners - middle[..., None, :]).max(axis=-1)
    diagonals = corners[..., 2:, :] - corners[..., :2, :]
    area = _lengths(np.cross(diagonals[..., 0, :], diagonals[..., 1, :]))
    return (_lengths(nodes - middle) <= 1.001 * radius) & (area > 1e-9 * radius**2)
