"""A recipe's results on a target grid, one axis at a time, in slabs that stay in the cache."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from math import prod
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask, Nu, aligned
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Bases, Recipe, Tally, value_counts
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.engine.transfer import TargetStencils, Transfer, taken
from gridspline_cli.engine.weights import Basis

#: Numbers in a slab, be they its results or the nodes that it reads.
_SLAB = 1 << 20
#: How much more a result costs along the last axis, whose lines do not lie side by side.
_LAST_AXIS_COST = 3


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
    if block.shape == (recipe.bases[0].length,):  # a lone line has no weights to share
        results, tally = BlockAtPoints(recipe, block, (0,)).results((targets[0],), threads)
        return results[..., 0].astype(dtype, copy=False), tally
    grid = _Slabs(recipe, block, targets, held, out)
    slabs = list(grid.slabs())
    # Neighbouring slabs stay on one thread; two threads would both clear the pages they share.
    runs = [slabs[run] for run in ranges(len(slabs), -(-len(slabs) // (2 * threads)))]
    tallies = in_threads(lambda run: sum(map(grid.fill, run), Counter[str]()), runs, threads)
    return out, sum(tallies, Counter())


class GridSums:
    """A recipe's results on one target grid, from any number of blocks of the same window."""

    def __init__(
        self, recipe: Recipe, targets: dict[int, Floats], held: Sequence[Indices] | None = None
    ) -> None:
        self.recipe, self.targets, self.held = recipe, targets, held

    def __call__(self, block: Array, dtype: DTypeLike, threads: int) -> tuple[Array, Tally]:
        """As `on_grid`; the tally also says how many of `out[0]` are "missing" and "negative"."""
        out, tally = on_grid(self.recipe, block, self.targets, dtype, threads, self.held)
        return out, tally + value_counts(out[0])


class _Slabs:
    def __init__(
        self,
        recipe: Recipe,
        block: Array,
        targets: dict[int, Floats],
        held: Sequence[Indices] | None,
        out: Array,
    ) -> None:
        self.recipe, self.block, self.targets, self.out = recipe, block, targets, out
        self.held: Sequence[Indices | None] = [None] * len(targets) if held is None else held
        self._stencils: dict[Any, TargetStencils] = {}
        self._transfers: dict[Any, Transfer] = {}
        self._lock = Lock()
        width = max(basis.width for basis in recipe.bases)
        seconds = handover.grid_seconds(out.size, width)
        storable = out.dtype in (np.float32, np.float64)
        self.compiled = storable and handover.worthwhile(("grid", width), seconds)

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
            clean &= bool(np.isfinite(nodes).all())
            _passes(nodes, transfers, result, self.compiled)
        return clean

    def _nodes(
        self, bases: Bases, nu: Nu, slab: tuple[slice, ...], within: bool = False
    ) -> tuple[Floats, dict[int, Transfer]]:
        """The nodes that a slab needs, and how each axis takes them to its target."""
        transfers = {
            axis: self._transfer(axis, held, basis, order, within, slab[axis])
            for axis, held, basis, order in zip(self.targets, self.held, bases, nu, strict=True)
        }
        index = [transfers[a].source if a in transfers else s for a, s in enumerate(slab)]
        nodes = np.require(taken(self.block, index), np.float64, ["C", "A"])
        return nodes, transfers

    def _transfer(
        self, axis: int, held: Indices | None, basis: Basis, order: int, within: bool, run: slice
    ) -> Transfer:
        x, key = self.targets[axis], (axis, basis, order, within)
        if len(x) * basis.width > _SLAB and run != slice(0, len(x)):  # too many weights to keep
            return Transfer(
                TargetStencils(*basis.stencil(x[run], order, within), held), slice(None)
            )
        with self._lock:
            if key not in self._stencils:
                self._stencils[key] = TargetStencils(*basis.stencil(x, order, within), held)
            if (key, run.start) not in self._transfers:
                self._transfers[key, run.start] = Transfer(self._stencils[key], run)
            return self._transfers[key, run.start]

    def _on_node(self, slab: tuple[slice, ...]) -> Mask:
        on_node = np.ones([1] * len(slab), bool)
        for (axis, x), basis in zip(self.targets.items(), self.recipe.bases, strict=True):
            on_node = on_node & basis.on_node(x[slab[axis]]).reshape(
                -1, *[1] * len(slab[axis + 1 :])
            )
        return on_node


def _passes(nodes: Floats, transfers: dict[int, Transfer], out: Array, compiled: bool) -> None:
    """Apply each axis' transfer, in the order that costs least."""

    def growth_by_cost(axis: int) -> float:
        cost = transfers[axis].weights.shape[1] * (_LAST_AXIS_COST if axis == max(transfers) else 1)
        return (1 - nodes.shape[axis] / out.shape[axis]) / cost

    order = sorted(transfers, key=growth_by_cost)
    for axis in order[:-1]:
        result = aligned((*nodes.shape[:axis], out.shape[axis], *nodes.shape[axis + 1 :]))
        transfers[axis].apply(nodes, axis, result, compiled)
        nodes = result
    transfers[order[-1]].apply(nodes, order[-1], out, compiled)
