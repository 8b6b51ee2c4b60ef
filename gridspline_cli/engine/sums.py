"""The tensor sum at points, over the nodes that one block holds."""

from math import prod
from typing import TYPE_CHECKING

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Nu, Points
from gridspline_cli.engine.layout import layout_of
from gridspline_cli.engine.threads import ranges
from gridspline_cli.engine.weights import Basis

if TYPE_CHECKING:
    from gridspline_cli.engine.kernels.launch import Launcher

#: Nodes that NumPy gathers at once.
_GATHERED = 1 << 17


class PointSum:
    """Weighted sums over a block, in which a node of zero weight does not count.

    The block's first axes are the bases'; each position on the others is a *slice*. Along each
    axis it holds the entries from `held` on, and the nodes that it lacks add nothing.
    """

    def __init__(
        self, bases: tuple[Basis, ...], block: Array, held: tuple[int, ...], nus: tuple[Nu, ...]
    ) -> None:
        self.bases, self.block, self.held, self.nus = bases, block, held, nus
        self.slices = prod(block.shape[len(bases) :])
        self.layout, self._order = layout_of(bases, block, nus)
        self._nodes = prod(self.layout.widths) * self.slices
        self._launcher: Launcher | None = None
        loadable = block.dtype.kind != "f" or block.itemsize in (4, 8)
        self._compilable = loadable and all(basis.tabulated for basis in bases)
        self._answers_beyond = any(
            axis.outside in ("clamp", "extrapolate") or axis.domain != (axis.start, axis.stop)
            for axis in (basis.axis for basis in bases)
        )

    def expect(self, count: int) -> None:
        """Announce `count` points, which may make it worth turning to the compiled kernel."""
        if self._launcher or not self._compilable:
            return
        seconds = handover.point_seconds(count, self.layout.widths, self._nodes * len(self.nus))
        if handover.worthwhile(self.layout, seconds):
            from gridspline_cli.engine.kernels.launch import Launcher

            self._launcher = Launcher(self.layout, self._order, self.bases, self.block, self.held)

    def __call__(self, points: Points, out: Floats | None = None) -> Floats:
        """The sums, as `[nu, point, slice]`."""
        if out is None:
            self.expect(len(points[0]))
            out = np.empty((len(self.nus), len(points[0]), self.slices))
        if self._launcher is None:
            self._with_numpy(points, out)
            return out
        self._launcher(points, out)
        if self._answers_beyond:  # rare, so the kernel leaves such points to NumPy
            pairs = zip(self.bases, points, strict=True)
            rows = np.flatnonzero(np.any([b.axis.is_beyond(x) for b, x in pairs], axis=0))
            beyond = np.empty((len(self.nus), len(rows), self.slices))
            self._with_numpy(chosen(points, rows), beyond)
            out[:, rows] = beyond
        return out

    def corners(self, points: Points) -> tuple[Floats, Floats]:
        """The nodes and the weights of the stencils' products, as `[point, node, slice]`."""
        stencils = [self._stencil(a, x, 0, within=True) for a, x in enumerate(points)]
        weights = np.ones((len(points[0]), 1))
        for _, factor in stencils:
            size = weights.shape[1] * factor.shape[1]
            weights = (weights[:, :, None] * factor[:, None, :]).reshape(len(factor), size)
        nodes = self._gather([entries for entries, _ in stencils])
        return nodes.reshape(*weights.shape, self.slices), weights[..., None]

    def batches(self, count: int) -> list[slice]:
        """Runs of points whose stencils NumPy can gather in little memory."""
        return ranges(count, max(_GATHERED // max(self._nodes, 1), 1))

    def _with_numpy(self, points: Points, out: Floats) -> None:
        slots = {pair for nu in self.nus for pair in enumerate(nu)}
        for batch in self.batches(len(points[0])):
            stencils = {(a, k): self._stencil(a, points[a][batch], k) for a, k in slots}
            gathered: list[Indices] = []
            for result, nu in zip(out, self.nus, strict=True):
                entries = [stencils[pair][0] for pair in enumerate(nu)]
                # Derivatives share their nodes, except past the end ones.
                if not (gathered and all(map(np.array_equal, entries, gathered))):
                    gathered, nodes = entries, self._gather(entries)
                result[batch] = _contracted(nodes, [stencils[pair][1] for pair in enumerate(nu)])

    def _stencil(
        self, axis: int, x: Floats, order: int, within: bool = False
    ) -> tuple[Indices, Floats]:
        entries, weights = self.bases[axis].stencil(x, order, within)
        if self.block.shape[axis] < self.bases[axis].length:
            entries -= self.held[axis]
            lacking = (entries < 0) | (entries >= self.block.shape[axis])
            entries[lacking], weights[lacking] = 0, 0
        return entries, weights

    def _gather(self, entries: list[Indices]) -> Floats:
        """Each point's stencil, as `[point, k0, k1, .., slice]`."""
        rank, count = len(entries), len(entries[0])
        index = tuple(
            e.reshape(count, *[1] * a, e.shape[1], *[1] * (rank - 1 - a))
            for a, e in enumerate(entries)
        )
        nodes = self.block[index].astype(np.float64, copy=False)
        return nodes.reshape(*nodes.shape[: rank + 1], self.slices)


def chosen(points: Points, rows: Indices | slice) -> Points:
    """Some of the points."""
    return tuple([x[rows] for x in points])


def _contracted(nodes: Floats, weights: list[Floats]) -> Floats:
    """Sum `nodes[point, k0, k1, .., slice]` over each k in turn."""
    for factor in weights:
        if not (counts := factor != 0).all():
            nodes = np.where(counts.reshape(counts.shape + (1,) * (nodes.ndim - 2)), nodes, 0)
        nodes = np.einsum("pk,pk...->p...", factor, nodes)
    return nodes
