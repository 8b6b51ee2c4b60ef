"""A recipe's results on a target grid, one axis at a time, in slabs that stay in the cache."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask, Nu
from gridspline_cli.engine.recipe import Bases, Recipe, Tally
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.engine.transfer import Transfer, taken

#: Numbers in a slab, be they its results or the nodes that it reads.
_SLAB = 1 << 19


def on_grid(
    recipe: Recipe,
    block: Array,
    targets: dict[int, Floats],
    dtype: DTypeLike,
    threads: int,
    held: Sequence[Indices] | None = None,
) -> tuple[Array, Tally]:
    """Results as `[nu, ..]`, with the block's other axes kept in place.

    `targets` has the new nodes of each interpolated axis of the block, in the bases' order.
    `held` lists the entries that the block has along each, if it has not all.
    """
    shape = [len(targets[a]) if a in targets else size for a, size in enumerate(block.shape)]
    out = np.empty((len(recipe.nus), *shape), dtype)
    if not out.size:
        return out, Counter()
    grid = _Grid(recipe, block, targets, held, out)
    return out, sum(in_threads(grid.fill, list(grid.slabs()), threads), Counter())


class _Grid:
    def __init__(
        self,
        recipe: Recipe,
        block: Array,
        targets: dict[int, Floats],
        held: Sequence[Indices] | None,
        out: Array,
    ) -> None:
        self.recipe, self.block, self.targets, self.out = recipe, block, targets, out
        self.held = held or [None] * len(targets)
        self._transfers: dict[Any, Transfer] = {}
        width = max(basis.width for basis in recipe.bases)
        self.compiled = handover.worthwhile(("grid", width), handover.grid_seconds(out.size, width))

    def slabs(self) -> Iterator[tuple[slice, ...]]:
        """Contiguous parts of the results."""
        shape = self.out.shape[1:]
        costs, least = list(shape), [1] * len(shape)
        for axis, basis in zip(self.targets, self.recipe.bases, strict=True):
            costs[axis] = max(shape[axis], min(self.block.shape[axis], shape[axis] * basis.width))
            least[axis] = basis.width  # thinner slabs would mostly read each other's nodes
        cuts = []
        for axis, size in enumerate(shape):
            fitting = _SLAB * size // prod(costs[axis:])
            if fitting or axis in self.targets:
                cuts.append(ranges(size, max(fitting, least[axis])))
                break
            cuts.append(ranges(size, 1))
        return product(*cuts, *([slice(0, size)] for size in shape[len(cuts) :]))

    def fill(self, slab: tuple[slice, ...]) -> Tally:
        """Compute one slab."""
        recipe, out = self.recipe, self.out[(slice(None), *slab)]
        value = (0,) * len(self.targets)
        tally: Tally = Counter()
        if not self._tier(recipe.bases, slab, out):

            def tier(number: int) -> Array:
                self._tier(recipe.tiers[number], slab, results := np.empty_like(out))
                return results

            def corners() -> tuple[Floats, Floats]:
                nodes, transfers = self._nodes(recipe.linear, value, slab, within=True)
                valid = np.isfinite(nodes)
                sums = np.empty((2, *out.shape[1:]))
                _passes(np.where(valid, nodes, 0), transfers, sums[0], self.compiled)
                _passes(valid.astype(np.float64), transfers, sums[1], self.compiled)
                return sums[0], sums[1]

            tally = recipe.repair(out, tier, corners, lambda: self._on_node(slab))

        def extremes() -> tuple[Floats, Floats]:
            nodes, transfers = self._nodes(recipe.linear, value, slab, within=True)
            low = high = np.where(np.isfinite(nodes), nodes, np.nan)
            for axis, transfer in transfers.items():
                low = reduce(np.fmin, (low.take(e, axis) for e in transfer.entries.T))
                high = reduce(np.fmax, (high.take(e, axis) for e in transfer.entries.T))
            return low, high

        return tally + recipe.bound(out[0], extremes)

    def _tier(self, bases: Bases, slab: tuple[slice, ...], out: Array) -> bool:
        """Fill `out`, and say whether all the nodes were finite."""
        clean = True
        for nu, result in zip(self.recipe.nus, out, strict=True):
            nodes, transfers = self._nodes(bases, nu, slab)
            finite = bool(np.isfinite(nodes).all())
            # The kernels multiply by zero weights, which would lose an infinite node's own value.
            _passes(
                nodes, transfers, result, self.compiled and (finite or not np.isinf(nodes).any())
            )
            clean &= finite
        return clean

    def _nodes(
        self, bases: Bases, nu: Nu, slab: tuple[slice, ...], within: bool = False
    ) -> tuple[Floats, dict[int, Transfer]]:
        """The nodes that a slab needs, and how each axis takes them to its target."""
        transfers = {}
        for (axis, x), basis, order, held in zip(
            self.targets.items(), bases, nu, self.held, strict=True
        ):
            key = (axis, basis, order, within, slab[axis].start)
            if key not in self._transfers:
                self._transfers[key] = Transfer(*basis.stencil(x[slab[axis]], order, within), held)
            transfers[axis] = self._transfers[key]
            if self.block.ndim == 1:  # one slab for each transfer, so keeping them only costs
                self._transfers.pop(key, None)
        index = [transfers[a].source if a in transfers else s for a, s in enumerate(slab)]
        nodes = np.require(taken(self.block, index), np.float64, ["C", "A"])
        return nodes, transfers

    def _on_node(self, slab: tuple[slice, ...]) -> Mask:
        on_node = np.ones([1] * len(slab), bool)
        for (axis, x), basis in zip(self.targets.items(), self.recipe.bases, strict=True):
            on_node = on_node & basis.on_node(x[slab[axis]]).reshape(
                -1, *[1] * len(slab[axis + 1 :])
            )
        return on_node


def _passes(nodes: Floats, transfers: dict[int, Transfer], out: Array, compiled: bool) -> None:
    """Apply each axis' transfer, the shrinking ones first."""
    order = sorted(transfers, key=lambda axis: out.shape[axis] / nodes.shape[axis])
    if len(order) > 1 and order[-1] == nodes.ndim - 1:
        # A pass along the last axis cannot use vectors, so it should not be the largest.
        order[-2:] = order[-1], order[-2]
    for axis in order[:-1]:
        result = np.empty((*nodes.shape[:axis], out.shape[axis], *nodes.shape[axis + 1 :]))
        transfers[axis].apply(nodes, axis, result, compiled)
        nodes = result
    transfers[order[-1]].apply(nodes, order[-1], out, compiled)
