"""The position (j, i) at which the spline of a curvilinear grid's coordinates gives a point.

`Ladder` is that spline, the forward map, with the narrower schemes to which it steps down where the
grid is not smooth. `Inversion` inverts it: `search` finds each point's cell, and Newton's method
goes on from there. Points come as `Probes`: places in three dimensions, each with a frame (north
and east) in which the spline's offset from it is measured.
"""

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.mesh.cells import Cells
from gridspline_cli.engine.mesh.search import ALLOWANCE, INSIDE, BoxTree, Starts, search
from gridspline_cli.engine.mesh.topology import Probes, cross, dot
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, NEAREST, Scheme

# --- The schemes by which a grid's coordinates are interpolated, and which each cell allows.
#
# A wide stencil may reach a gap, a kink or the made-up coordinates of land. There the map steps
# down to cubic and then to linear, as a field does beside a missing value.

#: The last step of the ladder.
BILINEAR = 2


class Ladder:
    """The spline of a grid's places, at each *step*: 0 as asked for, 1 cubic and 2 linear.

    `bases[step]` are the two bases, which continue as a line beyond the outer nodes. `steps[j, i]`
    is the first step whose stencil, at that cell, holds only usable cells and smooth nodes.
    """

    def __init__(self, cells: Cells, axes: tuple[Axis, Axis], schemes: tuple[Scheme, Scheme]):
        self.cells = cells
        asked = [
            Basis(axis.bounded("extrapolate"), LINEAR if scheme == NEAREST else scheme)
            for axis, scheme in zip(axes, schemes, strict=True)
        ]
        self.bases = [asked, [b.narrowed(CUBIC) for b in asked], [b.linear for b in asked]]
        ladder = [[basis.scheme for basis in bases] for bases in self.bases]
        #: For each step, the first that has the same schemes.
        self.same_as = np.array([ladder.index(schemes) for schemes in ladder], np.uint8)
        #: Whether the first step is more than bilinear.
        self.is_curved = bool(self.same_as[BILINEAR])
        self.steps = np.full(cells.usable.shape, BILINEAR, np.uint8)
        for step in (1, 0):
            if self.same_as[step] != self.same_as[BILINEAR]:
                self.steps[cells.usable & ~self._unfit_cells(self.bases[step])] = step

    def evaluate(self, positions: Floats, steps: Array) -> Floats:
        """The spline at `positions[2, point]`, as `[value or d/dj or d/di, 3, point]`."""
        out = np.empty((3, 3, len(steps)))
        for step in np.unique(steps):
            rows = np.flatnonzero(steps == step)
            out[..., rows] = self.evaluate_step(positions[:, rows], step)
        return out

    def evaluate_step(self, positions: Floats, step: int) -> Floats:
        """As `evaluate`, for points that are all on one step."""
        entries, weights = [], []
        for basis, x, direction in zip(
            self.bases[step], positions, self.cells.directions, strict=True
        ):
            nodes, values = basis.stencil(x)
            entries.append(nodes + direction.lead)
            weights.append(np.stack([values, basis.stencil(x, 1)[1]], axis=1))
        corners = self.cells.corners
        flat = entries[0][:, :, None] * corners.shape[2] + entries[1][:, None, :]
        places = corners.reshape(3, -1).take(flat, axis=1)
        sums = weights[0] @ places @ weights[1].transpose(0, 2, 1)
        out = np.array([sums[..., 0, 0], sums[..., 1, 0], sums[..., 0, 1]])
        # On a node or a side, what has no weight does not count, even if it has no place.
        if (rows := np.flatnonzero(np.isnan(out[0, 0]))).size:
            for result, (a, b) in zip(out, ((0, 0), (1, 0), (0, 1)), strict=True):
                products = weights[0][rows, a, :, None] * weights[1][rows, b, None, :]
                terms = np.where(products != 0, products * places[:, rows], 0)
                result[:, rows] = terms.sum(axis=(2, 3))
        return out

    def _unfit_cells(self, bases: list[Basis]) -> Mask:
        """Which cells have an unusable cell or four rough nodes within their stencil."""
        cells = self.cells
        j, i = cells.between_nodes
        node_j, node_i = (slice(d.lead, d.lead + len(d.kept)) for d in cells.directions)
        unfit = np.zeros(cells.usable.shape, bool)
        # Each fault, with the nodes that it takes up along j and along i.
        for faults, spans in (
            (~cells.usable[j, i], (2, 2)),
            (cells.rough[0][j, node_i], (4, 1)),
            (cells.rough[1][node_j, i], (1, 4)),
        ):
            if faults.any():
                for k, basis in enumerate(bases):
                    own = np.arange(unfit.shape[k]) - cells.directions[k].lead
                    faults = _within_stencil(faults, k, basis, own, spans[k])
                unfit |= faults
        return unfit


def _within_stencil(faults: Mask, k: int, basis: Basis, cells: Indices, span: int) -> Mask:
    """Along direction k, whether the stencil of each of `cells` holds the whole of a fault.

    A fault takes up `span` nodes, and is filed under its node, or its middle cell.
    """
    first = basis.first(cells) + (span - 1) // 2
    found = np.zeros_like(faults.take(first, axis=k, mode="wrap"))
    for shift in range(basis.width - span + 1):
        found |= faults.take(first + shift, axis=k, mode="wrap")
    return found


# --- The inverse map.

#: After a correction this small, in cells, the error is about its square.
CONVERGED = 1e-6
#: From the bilinear start two or three rounds suffice; far beyond the edge it takes more.
MOST_ROUNDS = 12


class Inversion:
    """The inverse of a ladder's map, in NumPy. Positions are `[2, point]`, and NaN if unknown."""

    #: Points to work on at once. Their stencils then take about 10 MB.
    batch = 1 << 13

    def __init__(self, ladder: Ladder, tree: BoxTree) -> None:
        self.ladder, self.tree = ladder, tree

    def search(self, probes: Probes) -> Starts:
        """Each point's node or cell."""
        return search(self.ladder.cells, self.tree, probes)

    def solve(self, step: int, probes: Probes, start: Floats) -> Floats:
        """Newton's method from `start[2, point]`, on one step of the ladder.

        The spline's offset from the point is brought to zero in the point's own frame, so on the
        sphere it need not have unit length. A position is NaN if it did not converge, or did so
        where the map is flipped, or on the far side of the sphere.
        """
        ladder, solved = self.ladder, np.full_like(start, np.nan)
        rows, positions = np.arange(start.shape[1]), start
        for _ in range(MOST_ROUNDS):
            if not rows.size:
                break
            place, along_j, along_i = ladder.evaluate_step(positions, step)
            offset, a, b = map(probes.in_frame, (place - probes.places, along_j, along_i))
            jacobian = cross(a, b)
            correction = np.array([cross(b, offset), cross(offset, a)]) / jacobian
            positions = positions + correction
            size = np.abs(correction).max(axis=0)
            sound = (size <= CONVERGED) & (jacobian * ladder.cells.handedness > 0)
            if ladder.cells.space.on_sphere:
                sound &= dot(place, probes.places) > 0
            solved[:, rows[sound]] = positions[:, sound]
            going = np.flatnonzero((size > CONVERGED) & np.isfinite(size))
            rows, positions, probes = rows[going], positions[:, going], probes.chosen(going)
        return solved

    def invert(self, probes: Probes) -> tuple[Floats, Array]:
        """The points' positions and steps. A position may lie a little beyond the outer edge."""
        ladder, cells = self.ladder, self.ladder.cells
        starts = self.search(probes)
        positions = np.full(starts.fractions.shape, np.nan)
        steps = np.zeros(len(starts.on_node), np.uint8)

        rows = np.flatnonzero(starts.on_node)
        for x, lines, leaves in zip(positions, cells.lines, starts.leaves, strict=True):
            x[rows] = lines[leaves[rows]]
        steps[rows] = ladder.steps[cells.at(positions[:, rows])]

        in_cell = ~starts.on_node & (starts.leaves[0] >= 0)
        starts = starts.chosen(in_cell)
        taken = ladder.steps[tuple(starts.leaves)]
        start = self._positions(starts, np.clip(starts.fractions, 0, 1))
        solved = self.descend(probes.chosen(in_cell), start, taken, BILINEAR - 1)
        if (last := taken == BILINEAR).any():
            _set_chosen(solved, last, self._bilinear(starts.chosen(last)))
        # A point on a side must give no weight to the nodes off it, which may be missing.
        whole = np.rint(solved)
        np.copyto(solved, whole, where=np.abs(solved - whole) <= INSIDE)
        _set_chosen(positions, in_cell, solved)
        steps[in_cell] = taken
        return positions, steps

    def descend(self, probes: Probes, start: Floats, steps: Array, last: int) -> Floats:
        """Solve from `start`, on each point's step or a later one up to `last`, updating `steps`.

        A solution stands if the cell that it is in allows its step. That cell may allow a wider
        scheme too, so no point falls between two cells that draw their common side differently.
        Points that are left have no position, and the step after `last`.
        """
        ladder, positions = self.ladder, np.full(start.shape, np.nan)
        for step in range(last + 1):
            if not (due := steps == step).any():
                continue
            solved = self.solve(step, probes.chosen(due), start.compress(due, axis=1))
            failed = np.isnan(solved[0])
            cell = ladder.cells.at(np.where(failed, 0, solved))
            failed |= ladder.steps[cell] > step if step < BILINEAR else ~ladder.cells.usable[cell]
            np.copyto(solved, np.nan, where=failed)
            _set_chosen(positions, due, solved)
            steps[due] += failed
        return positions

    def _positions(self, starts: Starts, fractions: Floats) -> Floats:
        parts = zip(self.ladder.cells.lines, starts.leaves, fractions, strict=True)
        return np.array([lines[cell] + np.diff(lines)[cell] * t for lines, cell, t in parts])

    def _bilinear(self, starts: Starts) -> Floats:
        """The positions on the last step, whose map the search has inverted exactly.

        That holds within the cell and beyond the outer edge. A point just past any other side is
        put on it.
        """
        cells, fractions = self.ladder.cells, starts.fractions
        within = np.clip(fractions, 0, 1)
        within[np.abs(fractions - within) > ALLOWANCE] = np.nan
        for k, (cell, direction) in enumerate(zip(starts.leaves, cells.directions, strict=True)):
            if not direction.periodic:
                outward = np.where(fractions[k] < 0, cell == 0, cell == cells.usable.shape[k] - 1)
                within[k, outward] = fractions[k, outward]
        within[:, np.isnan(within).any(axis=0)] = np.nan
        return self._positions(starts, within)


def _set_chosen(positions: Floats, chosen: Mask, values: Floats) -> None:
    # Row by row is several times as fast as a mask on the last of two axes.
    positions[0][chosen], positions[1][chosen] = values
