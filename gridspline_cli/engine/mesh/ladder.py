"""The schemes by which a grid's coordinates are interpolated, and which of them each cell bears.

A wide stencil may reach a gap, a kink or the made-up coordinates of land. There the map steps
down to cubic and then to linear, as a field does beside a missing value.
"""

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.mesh.cells import Cells
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, NEAREST, Scheme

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
                self.steps[cells.usable & ~self._spoiled(self.bases[step])] = step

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

    def _spoiled(self, bases: list[Basis]) -> Mask:
        """Which cells have an unusable cell or four rough nodes within their stencil."""
        cells = self.cells
        j, i = cells.between_nodes
        node_j, node_i = (slice(d.lead, d.lead + len(d.kept)) for d in cells.directions)
        spoiled = np.zeros(cells.usable.shape, bool)
        # Each fault, with the nodes that it takes up along j and along i.
        for faults, spans in (
            (~cells.usable[j, i], (2, 2)),
            (cells.rough[0][j, node_i], (4, 1)),
            (cells.rough[1][node_j, i], (1, 4)),
        ):
            if faults.any():
                for k, basis in enumerate(bases):
                    own = np.arange(spoiled.shape[k]) - cells.directions[k].lead
                    faults = _within_stencil(faults, k, basis, own, spans[k])
                spoiled |= faults
        return spoiled


def _within_stencil(faults: Mask, k: int, basis: Basis, cells: Indices, span: int) -> Mask:
    """Along direction k, whether the stencil of each of `cells` holds the whole of a fault.

    A fault takes up `span` nodes, and is filed under its node, or its middle cell.
    """
    first = basis.first(cells) + (span - 1) // 2
    found = np.zeros_like(faults.take(first, axis=k, mode="wrap"))
    for shift in range(basis.width - span + 1):
        found |= faults.take(first + shift, axis=k, mode="wrap")
    return found
