"""Interpolation to a rectilinear target grid, from a block of the field that is in memory.

The tensor sum separates: a *pass* takes one axis to its targets, and the next pass works on its
output. A result then costs about q products, where a point costs q for each combination of axes.

Start at `GridSums`. It divides the results into *slabs*, regions that are small enough for the
arrays between the passes to stay in the processor's cache, and shares those among threads. `Slab`
computes one, under a `Recipe`'s rules for missing nodes and clipping. `Passes` runs each pass, with
NumPy or with the compiled code of `kernels/grids`. If many maps have the same holes, `Coast` keeps
the results that step down beside them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from threading import Lock
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import RESULT_TYPES, Array, Floats, Indices, Mask, Nu, aligned
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Bases, Recipe, Tally, clip_between, value_counts
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.engine.transfer import Transfer, taken, target_stencils
from gridspline_cli.engine.variants import PassVariant, Reduction
from gridspline_cli.engine.weights import Basis

if TYPE_CHECKING:
    from gridspline_cli.engine.kernels.grids import CompiledPass


# --- Passes: a slab's nodes go to its targets one axis at a time.

#: About how much more a result costs along the last axis, whose lines must first be transposed.
#: It only decides the order of passes, so a rough figure serves.
_LAST_AXIS_COST = 3


class PassInput(NamedTuple):
    """An array on its way to the targets, and the transfer of each axis that it has yet to take."""

    #: C-contiguous, and float32 or float64.
    nodes: Array
    transfers: dict[int, Transfer]
    reduction: Reduction = "sum"

    def signature(self, axis: int) -> tuple[Reduction, int, str]:
        """What a `PassVariant` along this axis must know of it."""
        return self.reduction, self.transfers[axis].width, self.nodes.dtype.str

    def cheapest_order(self) -> list[int]:
        """Its axes, those that shrink it most for their cost first, and those that grow it last."""

        def growth_by_cost(axis: int) -> float:
            targets, cost = self.transfers[axis].weights.shape
            if axis == max(self.transfers):
                cost *= _LAST_AXIS_COST
            return float((1 - self.nodes.shape[axis] / targets) / cost)

        return sorted(self.transfers, key=growth_by_cost)


class Passes:
    """Runs the passes that fill `results`, with stencils up to this `width`, all on one path.

    `job` is the number of values in a larger job, if these results are a small part of one.
    """

    def __init__(self, results: Array, width: int, job: int = 0) -> None:
        self._kernels: dict[PassVariant, CompiledPass | None] = {}
        self._width = width
        self.compiled = results.dtype in RESULT_TYPES and self._record(max(results.size, job))

    def _record(self, results: int) -> bool:
        """Tell the hand-over of work on this many results, and ask whether to use the kernels."""
        seconds = handover.grid_seconds(results, self._width)
        return handover.worthwhile(("grid", self._width), seconds, needs_numba=False)

    def kernel(self, variant: PassVariant) -> "CompiledPass | None":
        """The compiled pass of this variant, or None if NumPy is to do the work."""

        def loader() -> "CompiledPass":
            from gridspline_cli.engine.kernels.grids import CompiledPass

            return CompiledPass(variant)

        if self.compiled and variant not in self._kernels:
            self._kernels[variant] = handover.loaded(loader, needs_numba=False)
        return self._kernels.get(variant)

    def along(self, source: PassInput, axes: Sequence[int]) -> PassInput:
        """Take these axes to their targets, in this order, in float64."""
        for axis in axes:
            shape = list(source.nodes.shape)
            shape[axis] = len(source.transfers[axis].weights)
            self._run(source, axis, nodes := aligned(tuple(shape)))
            rest = {a: transfer for a, transfer in source.transfers.items() if a != axis}
            source = PassInput(nodes, rest, source.reduction)
        return source

    def fill(self, source: PassInput, out: Array) -> Array:
        """Take all axes to their targets, into `out`, which is returned."""
        *early, last = source.cheapest_order()
        self._run(self.along(source, early), last, out)
        return out

    def fill_again(self, source: PassInput, out: Array) -> Array:
        """`fill`, for a fallback or a clip: unforeseen work, which brings the hand-over nearer."""
        self._record(out.size)
        return self.fill(source, out)

    def _run(self, source: PassInput, axis: int, out: Array) -> None:
        transfer = source.transfers[axis]
        if kernel := self.kernel(PassVariant((source.signature(axis),), out.dtype.str)):
            kernel([(source.nodes, transfer)], axis, out)
        else:
            transfer.apply(source.nodes, axis, out, source.reduction)


# --- One slab: summed, mended around holes, clipped and counted.
#
# There are two ways to the same results. `_fill_in_steps` is complete, and runs on NumPy too: it
# sums whole arrays, and leaves the rules to `Recipe`. `_fill_at_once` gives all those arrays to the
# last compiled pass, which tries a narrower tier only for results that are still missing.


class Slab:
    """One `region` of a recipe's results from `block`: a slice along each axis of the results.

    The targets and their weights are those of `grid`.
    """

    def __init__(
        self,
        grid: "GridSums",
        recipe: Recipe,
        block: Array,
        region: tuple[slice, ...],
        passes: Passes,
    ) -> None:
        self.recipe, self.targets, self._transfer = recipe, grid.targets, grid.transfer
        self.block, self.region, self._passes = block, region, passes

    def fill(self, out: Array) -> Tally:
        """Compute the slab into `out[nu, ..]`."""
        recipe = self.recipe
        inputs = [self.input(recipe.bases, nu) for nu in recipe.nus]
        holed = [source.nodes for source in inputs if not np.isfinite(source.nodes).all()]
        # The compiled pass knows neither that an infinite node keeps its value, nor that a partial
        # value has no derivatives.
        unusual = any(np.isinf(nodes).any() for nodes in holed) or (
            holed and recipe.missing == "partial" and len(inputs) > 1
        )
        if self._passes.compiled and not unusual:
            tally = self._fill_at_once(inputs, bool(holed), out)
            if tally is not None:
                return tally
        return self._fill_in_steps(inputs, bool(holed), out)

    def _fill_in_steps(self, inputs: list[PassInput], holed: bool, out: Array) -> Tally:
        recipe, fill = self.recipe, self._passes.fill_again
        for source, results in zip(inputs, out, strict=True):
            self._passes.fill(source, results)

        def tier(number: int) -> Array:
            narrower = np.empty(out.shape, out.dtype)
            for nu, results in zip(recipe.nus, narrower, strict=True):
                fill(self.input(recipe.tiers[number], nu), results)
            return narrower

        def filled(pair: list[PassInput]) -> list[Floats]:
            return [fill(source, np.empty(out.shape[1:])) for source in pair]

        tally = Tally()
        if holed:
            tally = recipe.repair(out, tier, lambda: filled(self._valid_sums()), self._on_node)
        tally += recipe.bound(out[0], lambda: filled(self._extremes()))
        return tally + value_counts(out[0])

    def _fill_at_once(self, inputs: list[PassInput], holed: bool, out: Array) -> Tally | None:
        """As `_fill_in_steps`; None if a kernel could not be loaded."""
        recipe = self.recipe
        tallies: list[Tally] = []
        for nu, first, results in zip(recipe.nus, inputs, out, strict=True):
            partial = holed and recipe.missing == "partial"
            clip = None if tallies else recipe.clip  # only the first row is clipped
            sources = [first]
            if holed:
                sources += [self.input(bases, nu) for bases in recipe.tiers[1:]]
            if partial:
                sources += self._valid_sums()
            if clip == "cell":
                sources += self._extremes()
            *early, last = first.cheapest_order()
            sources = [self._passes.along(source, early) for source in sources]
            variant = PassVariant(
                inputs=tuple(source.signature(last) for source in sources),
                dtype=out.dtype.str,
                last=True,
                partial=partial,
                clip="none" if clip is None else "cell" if clip == "cell" else "bounds",
            )
            if (kernel := self._passes.kernel(variant)) is None:
                return None
            pairs = [(source.nodes, source.transfers[last]) for source in sources]
            tallies.append(kernel(pairs, last, results, None if clip == "cell" else clip))
        if holed:
            recipe.hide_derivatives(out)
        return tallies[0]

    def input(self, bases: Bases, nu: Nu, within: bool = False) -> PassInput:
        """The nodes that the slab reads under these bases, and each axis' transfer."""
        transfers = {
            axis: self._transfer(axis, basis, order, within, self.region[axis])
            for axis, basis, order in zip(self.targets, bases, nu, strict=True)
        }
        index = [transfers[a].source if a in transfers else s for a, s in enumerate(self.region)]
        native = self.block.dtype.newbyteorder("=")
        dtype = native if native in RESULT_TYPES else np.float64
        return PassInput(np.require(taken(self.block, index), dtype, ["C", "A"]), transfers)

    def _corners(self) -> PassInput:
        return self.input(self.recipe.linear, (0,) * len(self.targets), within=True)

    def _valid_sums(self) -> list[PassInput]:
        """What gives the linear sum of each cell's valid corners, and the sum of their weights."""
        nodes, transfers, _ = self._corners()
        valid = np.isfinite(nodes)
        terms = np.where(valid, nodes, 0), valid.astype(nodes.dtype)
        return [PassInput(array, transfers) for array in terms]

    def _extremes(self) -> list[PassInput]:
        """What gives the least of each cell's valid corners, and the greatest."""
        nodes, transfers, _ = self._corners()
        if (infinite := np.isinf(nodes)).any():
            nodes = np.where(infinite, np.nan, nodes)
        return [PassInput(nodes, transfers, "min"), PassInput(nodes, transfers, "max")]

    def _on_node(self) -> Mask:
        """Which results lie on a node, shaped to broadcast against them."""
        on_node = np.ones([1] * len(self.region), bool)
        for (axis, x), basis in zip(self.targets.items(), self.recipe.bases, strict=True):
            shape = [-1 if a == axis else 1 for a in range(len(self.region))]
            on_node = on_node & basis.on_node(x[self.region[axis]]).reshape(shape)
        return on_node


# --- The band along a coast that stays where it is.
#
# To try the narrower tiers in every slab doubles the work, though few results need them. So once
# the same holes have been met often enough, those results are listed. Slabs then sum only the first
# tier, and the listed results are summed alone, by the same passes and in the same order.

#: A band is summed for eight maps at once, so it does not pay in a block of fewer than this.
_LEAST_MAPS = 4
#: To list a band costs as much as it saves on this many maps, which must therefore come first.
_MAPS_BEFORE_LISTING = 16
#: A band takes about 100 bytes for each result. A longer one is not kept, nor is one that has more
#: than this share of all results, since they are slower to sum alone.
_MOST_IN_BAND, _GREATEST_SHARE = 1 << 18, 0.25


class Coast:
    """The holes of one map, and how many `maps` in a row have had just those."""

    def __init__(self, holes: Mask) -> None:
        self.holes, self.maps = holes, 0
        #: Once listed: each narrower tier, its results' flat places in a map, and their passes.
        self.bands: list[tuple[Bases, Indices, list[Transfer]]] = []

    def list_bands(self, one_map: Slab, passes: Passes) -> None:
        """Find which tier serves each result, from a slab of one whole map with these holes."""
        recipe, shape = one_map.recipe, [span.stop for span in one_map.region]
        lacking, found = np.ones(shape, bool), []
        for bases in recipe.tiers:
            source = one_map.input(bases, recipe.nus[0])
            served = lacking & ~np.isnan(passes.fill(source, np.empty(shape, np.float32)))
            lacking ^= served
            found.append((bases, served, source))
        count = sum(np.count_nonzero(served) for _, served, _ in found[1:])
        if count <= min(_MOST_IN_BAND, _GREATEST_SHARE * lacking.size):
            self.bands = [
                (bases, places, _passes_to(places, source, shape))
                for bases, served, source in found[1:]
                if (places := np.flatnonzero(served)).size
            ]

    def mend(self, all_maps: Slab, passes: Passes, out: Array, threads: int) -> Tally:
        """Fill the bands in `out[map, place]`, and give the change to the first tier's tally."""
        recipe = all_maps.recipe

        def fill(band: tuple[Bases, Indices, list[Transfer]]) -> Tally:
            bases, places, transfers = band
            values = all_maps.input(bases, recipe.nus[0]).nodes.reshape(len(out), -1)
            values = np.ascontiguousarray(values[:, transfers[0].source].T)
            for transfer in transfers:
                dtype = out.dtype if transfer is transfers[-1] else np.float64
                sums = aligned((len(transfer.weights), len(out)), dtype)
                values = passes.fill(PassInput(values, {0: transfer}), sums)
            tally = Tally(narrowed=values.size, missing=-values.size)
            if isinstance(recipe.clip, tuple):
                tally += clip_between(values, *recipe.clip)
            out[:, places] = values.T
            return tally + value_counts(values)

        return sum(in_threads(fill, self.bands, threads), Tally())


def _passes_to(places: Indices, source: PassInput, shape: Sequence[int]) -> list[Transfer]:
    """The transfers, between flat arrays, that give only these places among results of `shape`.

    They are found from the last back, since each must give just what the next one reads.
    """
    shape, transfers = list(shape), list[Transfer]()
    for axis in reversed(source.cheapest_order()):
        whole, index = source.transfers[axis], np.unravel_index(places, shape)
        shape[axis] = source.nodes.shape[axis]
        stencils = [whole.entries[i] if a == axis else i[:, None] for a, i in enumerate(index)]
        entries = np.asarray(np.ravel_multi_index(stencils, shape))
        transfers.insert(0, Transfer(entries, whole.weights[index[axis]]))
        places = np.r_[transfers[0].source]
    return transfers


#: Only the coast that was met last is kept, so that many variables take no more memory than one.
_last_coast: "WeakKeyDictionary[GridSums, Coast]" = WeakKeyDictionary()
_coast_lock = Lock()


# --- The whole grid.

#: Numbers in a slab, be they its results or the nodes that it reads: 8 MB in float64. Larger slabs
#: leave the last-level cache, and smaller ones spend more of their time in Python.
_SLAB = 1 << 20
#: Batches of slabs a thread. Two let a thread that is ahead take over some of another's work.
_BATCHES_A_THREAD = 2


class GridSums:
    """A recipe's results on one target grid, from any number of blocks that hold the same nodes.

    `targets` maps each interpolated axis of a block to its new nodes, in the order of the recipe's
    bases. If blocks have only some entries along those axes, `held` lists them for each. A block's
    other axes (times or levels) may have any length, and are kept in place.

    The weights are computed once and kept. Several threads may call one object at once.
    """

    def __init__(
        self, recipe: Recipe, targets: dict[int, Floats], held: Sequence[Indices] | None = None
    ) -> None:
        self.recipe, self.targets, self.held = recipe, targets, held
        self._held = {} if held is None else dict(zip(targets, held, strict=True))
        self._stencils: dict[Any, tuple[Indices, Floats]] = {}
        self._transfers: dict[Any, Transfer] = {}
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return GridSums, (self.recipe, self.targets, self.held)

    def __call__(self, block: Array, dtype: DTypeLike, threads: int) -> tuple[Array, Tally]:
        """Results as `[nu, ..]`, and a tally that includes how many are "missing" or "negative"."""
        recipe, targets = self.recipe, self.targets
        shape = [len(targets[a]) if a in targets else size for a, size in enumerate(block.shape)]
        out = aligned((len(recipe.nus), *shape), dtype)
        if not out.size:
            return out, Tally()
        if block.shape == (recipe.bases[0].length,):  # a lone line has no weights to share
            results, tally = BlockAtPoints(recipe, block, (0,)).results((targets[0],), threads)
            out[...] = results[..., 0]
            return out, tally + value_counts(out[0])

        def fill(batch: list[tuple[slice, ...]]) -> Tally:
            slabs = (Slab(self, rules, block, region, passes) for region in batch)
            return sum((slab.fill(out[(slice(None), *slab.region)]) for slab in slabs), Tally())

        passes = Passes(out, max(basis.width for basis in recipe.bases))
        coast = self._listed_coast(block, shape, passes)
        rules = replace(recipe, missing="strict") if coast else recipe
        regions = list(self._slabs(block.shape, shape))
        # Neighbouring slabs stay on one thread; two threads would both clear the pages they share.
        size = -(-len(regions) // (_BATCHES_A_THREAD * threads))
        batches = [regions[span] for span in ranges(len(regions), size)]
        tally = sum(in_threads(fill, batches, threads), Tally())
        if coast:
            all_maps = Slab(self, recipe, block, tuple(slice(0, size) for size in shape), passes)
            by_map = out.reshape(block.size // coast.holes.size, -1)
            tally += coast.mend(all_maps, passes, by_map, threads)
        return out, tally

    def _listed_coast(self, block: Array, shape: list[int], passes: Passes) -> Coast | None:
        """The coast that all of a block's maps have, if its bands are listed or it is time to.

        A *map* is the interpolated axes, which must come last. Bands know only the plain rules.
        """
        recipe, carried = self.recipe, block.ndim - len(self.targets)
        maps = prod(block.shape[:carried])
        is_plain = recipe.missing == "narrow" and len(recipe.nus) == 1 and recipe.clip != "cell"
        if not is_plain or min(self.targets) < carried or maps < _LEAST_MAPS:
            return None
        first = block[(slice(0, 1),) * carried]
        holes = np.isnan(first)
        if not holes.any() or (np.isnan(block) != holes).any() or np.isinf(block).any():
            return None
        with _coast_lock:
            coast = _last_coast.get(self)
            if coast is None or not np.array_equal(coast.holes, holes):
                _last_coast.clear()
                coast = _last_coast[self] = Coast(holes)
            coast.maps += maps
            is_due = coast.maps - maps < _MAPS_BEFORE_LISTING <= coast.maps
        if is_due:
            region = tuple(slice(0, 1 if a < carried else size) for a, size in enumerate(shape))
            coast.list_bands(Slab(self, recipe, first, region, passes), passes)
        return coast if coast.bands else None

    def _slabs(self, source: Sequence[int], shape: Sequence[int]) -> Iterator[tuple[slice, ...]]:
        """Divide results of this shape along their leading axes, until a slab fits `_SLAB`."""
        costs, least = list(shape), [1] * len(shape)
        for axis, basis in zip(self.targets, self.recipe.bases, strict=True):
            costs[axis] = max(shape[axis], min(source[axis], shape[axis] * basis.width))
            least[axis] = basis.width  # thinner slabs would mostly read each other's nodes
        partition = []
        for axis, size in enumerate(shape):
            fitting = _SLAB * size // prod(costs[axis:])
            if fitting or axis in self.targets:
                partition.append(ranges(size, max(fitting, least[axis])))
                break
            partition.append(ranges(size, 1))
        return product(*partition, *([slice(0, size)] for size in shape[len(partition) :]))

    def transfer(self, axis: int, basis: Basis, order: int, within: bool, span: slice) -> Transfer:
        """The transfer to a span of one axis' targets; for the rest see `Basis.stencil`."""
        x, held, key = self.targets[axis], self._held.get(axis), (axis, basis, order, within)
        if len(x) * basis.width > _SLAB and span != slice(0, len(x)):  # too many weights to keep
            return Transfer(*target_stencils(*basis.stencil(x[span], order, within), held))
        with self._lock:
            if key not in self._stencils:
                self._stencils[key] = target_stencils(*basis.stencil(x, order, within), held)
            if (key, span.start, span.stop) not in self._transfers:
                entries, weights = self._stencils[key]
                self._transfers[key, span.start, span.stop] = Transfer(entries[span], weights[span])
            return self._transfers[key, span.start, span.stop]


def on_grid(
    recipe: Recipe, block: Array, targets: dict[int, Floats], dtype: DTypeLike, threads: int
) -> tuple[Array, Tally]:
    """`GridSums` for a single block. The tally says only what was narrowed, partial or clipped."""
    out, tally = GridSums(recipe, targets)(block, dtype, threads)
    return out, replace(tally, missing=0, negative=0)
