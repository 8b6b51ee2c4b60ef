"""The tensor sum at points, over the nodes that one block holds: on NumPy, or by the kernel."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import RESULT_TYPES, Array, Floats, Indices, Nu, Points
from gridspline_cli.engine.threads import ranges
from gridspline_cli.engine.variants import PointStage, point_variant
from gridspline_cli.engine.weights import Basis

if TYPE_CHECKING:
    from gridspline_cli.engine.kernels.launch import Launcher

#: Nodes that NumPy gathers at once: 1 MB of float64, about a second-level cache. Fewer would spend
#: more of the time in Python.
_GATHERED = 1 << 17


class PointSum:
    """Weighted sums over a block, in which a node of zero weight does not count.

    The block's first axes are the bases'; each position on the others is a *slice*, such as one
    time and level. Along each of the bases' axes it holds the entries from `held` on, and the nodes
    that it lacks add nothing. It may have any strides and any real type, and is never copied.
    """

    def __init__(
        self, bases: tuple[Basis, ...], block: Array, held: tuple[int, ...], nus: tuple[Nu, ...]
    ) -> None:
        self.bases, self.block, self.held, self.nus = bases, block, held, nus
        self.slices = prod(block.shape[len(bases) :])
        self._variant = point_variant(bases, block, nus)
        #: The nodes that one point reads, over all slices.
        self.nodes = prod(self._variant.widths) * self.slices
        #: Whether enough work has been asked of these sums for the kernel to do them.
        self.compiled = False
        loadable = block.dtype.kind != "f" or block.dtype.newbyteorder("=") in RESULT_TYPES
        self._compilable = loadable and all(basis.tabulated for basis in bases)
        self._answers_beyond = any(
            axis.outside in ("clamp", "extrapolate") or axis.domain != (axis.start, axis.stop)
            for axis in (basis.axis for basis in bases)
        )

    def expect(self, count: int) -> None:
        """Announce `count` points, which may make it worth turning to the kernel."""
        if self._compilable and not self.compiled:
            nodes = self.nodes * len(self.nus)
            seconds = handover.point_seconds(count, self._variant.widths, nodes)
            self.compiled = handover.worthwhile(self._variant, seconds)

    def __call__(self, points: Points, out: Floats | None = None) -> Floats:
        """The sums, as `[nu, point, slice]`. A caller that gives `out` has called `expect`."""
        if out is None:
            self.expect(len(points[0]))
            out = np.empty((len(self.nus), len(points[0]), self.slices))
        if not self.compiled or self._launcher is None:
            self._with_numpy(points, out)
            return out
        self._launcher.run(self._launcher.arranged(points), out)
        if (rows := self.rows_beyond(points)).size:
            beyond = np.empty((len(self.nus), len(rows), self.slices))
            self._with_numpy(chosen(points, rows), beyond)
            out[:, rows] = beyond
        return out

    def rows_beyond(self, points: Points) -> Indices:
        """The points past the end nodes, if such have answers. The kernel leaves them to NumPy."""
        if not self._answers_beyond:
            return np.empty(0, np.int64)
        pairs = zip(self.bases, points, strict=True)
        return np.flatnonzero(np.any([basis.axis.is_beyond(x) for basis, x in pairs], axis=0))

    def launcher(
        self, stages: Sequence[PointStage], nus: tuple[Nu, ...], dtype: np.dtype[Any]
    ) -> "Launcher | None":
        """The kernel, set up for these stages over this block; None if it cannot be loaded."""

        def loader() -> "Launcher":
            from gridspline_cli.engine.kernels.launch import Launcher

            return Launcher(stages, self.block, self.held, nus, dtype)

        return handover.loaded(loader)

    @cached_property
    def _launcher(self) -> "Launcher | None":
        return self.launcher([PointStage(self.bases)], self.nus, np.dtype(np.float64))

    def corners(self, points: Points) -> tuple[Floats, Floats]:
        """Each stencil's `nodes[point, node, slice]` and `weights[point, node, 1]`, for the value.

        A point past the end nodes counts as on them.
        """
        stencils = [self._stencil(a, x, 0, within=True) for a, x in enumerate(points)]
        weights = np.ones((len(points[0]), 1))
        for _, factor in stencils:
            size = weights.shape[1] * factor.shape[1]
            weights = (weights[:, :, None] * factor[:, None, :]).reshape(len(factor), size)
        nodes = self._gather([entries for entries, _ in stencils])
        return nodes.reshape(*weights.shape, self.slices), weights[..., None]

    def batches(self, count: int) -> list[slice]:
        """Runs of points whose stencils NumPy can gather in little memory."""
        return ranges(count, max(_GATHERED // max(self.nodes, 1), 1))

    def _with_numpy(self, points: Points, out: Floats) -> None:
        """Weights serve all slices, so they are found for more points at once than nodes are."""
        slots = {pair for nu in self.nus for pair in enumerate(nu)}
        for run in ranges(len(points[0]), max(_GATHERED // prod(self._variant.widths), 1)):
            stencils = {(a, k): self._stencil(a, points[a][run], k) for a, k in slots}
            for batch in self.batches(run.stop - run.start):
                gathered: list[Indices] = []
                for result, nu in zip(out[:, run], self.nus, strict=True):
                    entries = [stencils[pair][0][batch] for pair in enumerate(nu)]
                    # Derivatives share their nodes, except past the end ones.
                    if not (gathered and all(map(np.array_equal, entries, gathered))):
                        gathered, nodes = entries, self._gather(entries)
                    weights = [stencils[pair][1][batch] for pair in enumerate(nu)]
                    result[batch] = _contracted(nodes, weights)

    def _stencil(
        self, axis: int, x: Floats, order: int, within: bool = False
    ) -> tuple[Indices, Floats]:
        """`Basis.stencil`, with entries counted from the block's first."""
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
        # One flat index is much faster than several, but `take` would copy any other block whole.
        if self.block.flags.c_contiguous and self.block.flags.aligned:
            flat = index[0]
            for along, size in zip(index[1:], self.block.shape[1:rank], strict=True):
                flat = flat * size + along
            rows = self.block.reshape(prod(self.block.shape[:rank]), self.slices)
            nodes = rows.take(flat, axis=0).astype(np.float64, copy=False)
        else:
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
