"""The stages that sum a source on a rectilinear target grid, one axis at a time.

Along each interpolated axis the targets are divided into spans, wherever their stencils begin in
another block of the input. A span reads all the nodes under its stencils, so neighbouring ones
share a few layers and no sums need to be added up.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.grids import GridSums
from gridspline_cli.engine.recipe import Clip, Recipe, Tally
from gridspline_cli.engine.threads import ranges
from gridspline_cli.engine.transfer import taken
from gridspline_cli.engine.weights import Basis
from gridspline_cli.options import Options
from gridspline_cli.planning.blocks import (
    LEAST_NODES,
    Budget,
    Region,
    RegionByDim,
    between,
    block_edges,
    moved,
)
from gridspline_cli.planning.derivatives import VALUE, Derivative
from gridspline_cli.planning.plan import Piece, Values
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.stages.stage import Partition, Stage, finer, longest, regions_of
from gridspline_cli.planning.tallies import node_tally, passed_on

#: About what a target takes for each node of its stencil and each order of derivative: entries and
#: weights, in the forms that the passes need, and those of the narrower tiers.
_WEIGHT_BYTES = 80
#: Weights may always take this much, which comes out of the 400 MB allowed beside --memory.
_FREE_BYTES = 16 << 20
#: The most regions of targets whose weights are kept for the next time or level. A field that needs
#: more has few times or levels for its size, and would only fill memory with them.
_MOST_KEPT = 64
#: Targets whose cells are found at once, which takes a few megabytes.
_BATCH = 1 << 16


def most_targets(recipe: Recipe, room: int) -> int:
    """How many targets along an axis have weights that fit in `room` bytes."""
    orders = max(len(set(along)) for along in zip(*recipe.nus, strict=True))
    width = max(basis.width for basis in recipe.bases)
    return max(room, _FREE_BYTES) // (_WEIGHT_BYTES * width * orders)


def target_spans(basis: Basis, x: Floats, edges: Indices) -> list[slice]:
    """The targets `x`, cut wherever their stencils begin between another pair of `edges`."""
    cuts, before = [], -1
    for rows in ranges(len(x), _BATCH):
        block = np.searchsorted(edges, np.maximum(_first_nodes(basis, x[rows]), 0), "right")
        cuts.append(rows.start + np.flatnonzero(np.diff(block, prepend=before)))
        before = block[-1]
    return between(np.concatenate([*cuts, [len(x)]]))


def nodes_under(basis: Basis, x: Floats) -> slice | Indices:
    """The nodes that the stencils of these targets cover: two spans if they cross the seam."""
    firsts = (_first_nodes(basis, x[rows]) for rows in ranges(len(x), _BATCH))
    ends = [int(end) for first in firsts for end in (first.min(), first.max())]
    low, high, size = min(ends), max(ends) + basis.width // basis.entries, basis.axis.size
    if high - low >= size:
        return slice(0, size)
    return slice(low, high) if low >= 0 and high <= size else np.sort(np.arange(low, high) % size)


def held_entries(recipe: Recipe, nodes: Sequence[slice | Indices]) -> list[Indices]:
    """The entries of a block that holds these `nodes` of each interpolated axis."""
    held = []
    for basis, rows in zip(recipe.bases, nodes, strict=True):
        indices = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        held.append((indices[:, None] * basis.entries + np.arange(basis.entries)).ravel())
    return held


def outside_of(bases: Sequence[Basis], targets: Sequence[Floats], results: int) -> Tally:
    """The tally of those of `results` that lie outside, on the grid of these targets."""
    inside, along = results, set()
    for basis, x in zip(bases, targets, strict=True):
        count = int(np.count_nonzero(basis.axis.is_outside(x)))
        if count:
            along.add(basis.axis.name)
        inside = inside // len(x) * (len(x) - count)
    return Tally(outside=results - inside, outside_along=frozenset(along))


def _first_nodes(basis: Basis, x: Floats) -> Indices:
    # A target that has no answer goes with the nearest one that has.
    cell, _ = basis.axis.bounded("clamp").locate(x, basis.nearest)
    return basis.first(cell) // basis.entries


class OnGrid(Stage):
    """A source's results at new `positions` along each of its interpolated dimensions."""

    def __init__(
        self,
        source: Source,
        positions: Mapping[str, Floats],
        derivatives: Sequence[Derivative],
        dtype: np.dtype[Any],
        clip: Clip,
        options: Options,
    ) -> None:
        self.source, self.derivatives, self.dtype = source, tuple(derivatives), dtype
        self.recipe, self.threads = source.recipe(derivatives, clip), options.thread_count
        self.positions = {dim: positions[dim] for dim in source.summed_dims}
        self.bases = dict(zip(self.positions, self.recipe.bases, strict=True))
        self.sizes = {
            dim: len(self.positions[dim]) if dim in self.positions else size
            for dim, size in zip(source.dims, source.variable.shape, strict=True)
        }
        self.budget = Budget.within(options.memory_bytes)
        self.room = self.budget.results if source.is_costly else 2 * self.budget.preferred
        self._kept: dict[tuple[int, ...], GridSums] = {}
        self._keepable = most_targets(self.recipe, self.budget.results)

    def partition(self) -> Partition:
        results = prod(self.sizes.values()) * len(self.derivatives)
        width = max(basis.width for basis in self.recipe.bases)
        seconds = handover.grid_seconds(results, width)
        handover.expect(seconds, needs_numba=False)
        each = self.dtype.itemsize * len(self.derivatives) * self.source.components
        room = self.budget.results if self.source.is_lazy else self.budget.preferred
        partition = self._by_block
        if len(self.sizes) > 1 or self.source.components > 1:  # a lone line keeps no weights
            for dim in self.positions:
                # Up to four regions are under way at once.
                most = most_targets(self.recipe, self.budget.results // 4)
                partition = finer(partition, [dim], most)
        return finer(partition, self.sizes, room // each)

    def piece(self, region: RegionByDim) -> Piece:
        return self.in_parts(region, self._by_block, lambda part: next(self._pieces(part, [part])))

    def pieces(self) -> Iterator[Piece]:
        """Each block is read once, and gives its results in as many regions as they need."""
        if not self.source.variable.size:
            return
        partition = self.partition()
        for outer in regions_of(self._by_block):
            inner = {
                dim: [rows for rows in partition[dim] if span.start <= rows.start < span.stop]
                for dim, span in outer.items()
            }
            yield from self._pieces(outer, list(regions_of(inner)))

    @cached_property
    def _by_block(self) -> Partition:
        """The results, cut so that each region needs about one block of the input."""
        source, partition = self.source, {}
        for axis, extent in enumerate(source.block_shape(self.budget)):
            dim, c = source.dims[axis], source.coordinates.get(axis)
            edges = block_edges(source.variable, axis, extent, c.order if c else None)
            partition[dim] = (
                target_spans(self.bases[dim], self.positions[dim], edges) if c else between(edges)
            )
        return partition

    def _pieces(self, outer: RegionByDim, inner: list[RegionByDim]) -> Iterator[Piece]:
        """The pieces for some regions within `outer`, all from the one block under that."""
        nodes = {
            dim: nodes_under(self.bases[dim], x[outer[dim]]) for dim, x in self.positions.items()
        }
        block = self.source.block([nodes.get(dim, outer[dim]) for dim in self.sizes])
        held = held_entries(self.recipe, list(nodes.values()))
        for region in inner:
            within = tuple(
                slice(None) if dim in nodes else moved(region[dim], -outer[dim].start)
                for dim in self.sizes
            )
            sums = _RegionSums(
                self._sums(outer, region, held),
                within,
                self.derivatives,
                self.dtype,
                self.source.components,
                self.source.is_data,
                self.threads,
            )
            yield Piece(region, [(block, sums)])

    def _sums(self, outer: RegionByDim, region: RegionByDim, held: list[Indices]) -> GridSums:
        spans = [part[dim] for dim in self.positions for part in (outer, region)]
        key = tuple(end for span in spans for end in (span.start, span.stop))
        if key in self._kept:
            return self._kept[key]
        targets = {self.source.dims.index(dim): x[region[dim]] for dim, x in self.positions.items()}
        sums = GridSums(self.recipe, targets, held)
        # An entry takes 8 bytes, so ten of them take no more than a target.
        size = sum(map(len, targets.values())) + sum(map(len, held)) // 10
        if self.source.carried_sizes and len(self._kept) < _MOST_KEPT and size <= self._keepable:
            self._kept[key] = sums
            self._keepable -= size
        return sums


@dataclass(frozen=True, eq=False)
class _RegionSums:
    """Makes one region of results from the part `within` of a block."""

    sums: GridSums
    within: Region
    derivatives: tuple[Derivative, ...]
    dtype: np.dtype[Any]
    components: int
    is_data: bool
    threads: int

    def __call__(self, block: Array) -> Values:
        nodes, sums = block[self.within], self.sums
        results, tally = sums(nodes, self.dtype, self.threads)
        count = results[0].size // self.components
        if self.components > 1:  # the engine has counted each component, so the job counts again
            tally = replace(tally, missing=0, negative=0)
        else:
            tally = replace(tally, results=count)
        tally += outside_of(sums.recipe.bases, list(sums.targets.values()), count)
        tally += node_tally(nodes) if self.is_data else Tally()
        return Values(dict(zip(self.derivatives, results, strict=True)), tally)


def without(derivative: Derivative, dims: Sequence[str]) -> Derivative:
    """What is left of a derivative, less its differentiations along `dims`."""
    return tuple(dim for dim in derivative if dim not in dims)


class AfterPoints(Stage):
    """Resamples times or levels, after the horizontal grid has been interpolated as points.

    `inner` gives the variable at the points, at all its old times and levels. This stage treats
    those results as the nodes of a second sum, along the separable axes alone, for which `source`
    has the schemes and `positions` the new nodes. A mixed derivative is taken in the same two
    steps.
    """

    def __init__(
        self,
        inner: Stage,
        source: Source,
        positions: Mapping[str, Floats],
        derivatives: Sequence[Derivative],
        dtype: np.dtype[Any],
        clip: Clip,
        threads: int,
    ) -> None:
        self.inner, self.source, self.dtype, self.threads = inner, source, dtype, threads
        self.positions = {dim: positions[dim] for dim in source.summed_dims}
        self.sizes = inner.sizes | {dim: len(x) for dim, x in self.positions.items()}
        self.room = inner.room
        #: The wanted derivatives, by the result of `inner` that they are taken of.
        self.wanted: dict[Derivative, list[Derivative]] = {}
        for derivative in derivatives:
            self.wanted.setdefault(without(derivative, source.summed_dims), []).append(derivative)
        # Clips and partial cells are for the value, and not for a slope that is passed through.
        slopes = replace(source, missing="narrow") if source.missing == "partial" else source
        self.recipes = {
            first: slopes.recipe(own, None) if first else source.recipe(own, clip)
            for first, own in self.wanted.items()
        }

    def partition(self) -> Partition:
        """The inner partition, with spans of targets, and finer to make room for their stencils."""
        source, partition, depth = self.source, self.inner.partition(), 1
        for axis, c in source.coordinates.items():
            dim, basis = source.dims[axis], source.bases[axis]
            extent = max(longest(partition[dim]), LEAST_NODES)
            edges = block_edges(source.variable, axis, extent, c.order)
            partition[dim] = target_spans(basis, self.positions[dim], edges)
            most = min(most_targets(recipe, self.room // 4) for recipe in self.recipes.values())
            # Few points may have a longer span, or a long series would come in countless pieces.
            across = prod(longest(spans) for d, spans in partition.items() if d != dim)
            partition = finer(partition, [dim], min(max(4 * extent, _BATCH // across), most))
            depth *= max(longest(partition[dim]), min(extent + basis.width, c.axis.size))
        numbers = 2 * sum(map(len, self.wanted.values())) * source.components
        others = [dim for dim in self.sizes if dim not in self.positions]
        return finer(partition, others, self.room // (8 * numbers * depth))

    def piece(self, region: RegionByDim) -> Piece:
        source, dims = self.source, list(self.sizes)
        nodes, spans, picks = [], {}, dict[str, slice | Indices]()
        for axis, c in source.coordinates.items():
            dim = source.dims[axis]
            nodes.append(nodes_under(source.bases[axis], self.positions[dim][region[dim]]))
            stored = np.asarray(c.order)[nodes[-1]]
            spans[dim] = slice(int(stored.min()), int(stored.max()) + 1)
            is_in_order = (np.diff(stored) == 1).all()
            picks[dim] = slice(None) if is_in_order else stored - stored.min()
        targets = {dims.index(dim): x[region[dim]] for dim, x in self.positions.items()}
        step = _Resample(
            {
                first: GridSums(recipe, targets, held_entries(recipe, nodes))
                for first, recipe in self.recipes.items()
            },
            self.wanted,
            [picks.get(dim, slice(None)) for dim in dims],
            int(np.prod(self.shape(region))),
            self.dtype,
            self.threads,
        )
        return replace(self.inner.piece(region | spans).then(step), region=region)


@dataclass(frozen=True, eq=False)
class _Resample:
    """Resamples one region of the inner results."""

    sums: dict[Derivative, GridSums]
    wanted: dict[Derivative, list[Derivative]]
    #: Along each dimension, what puts the inner results in the engine's ascending order.
    picks: list[slice | Indices]
    count: int
    dtype: np.dtype[Any]
    threads: int

    def __call__(self, values: list[Values]) -> list[Values]:
        ((inner, inner_tally),) = values
        arrays, tally = dict[Derivative, Array](), Tally()
        for first, sums in self.sums.items():
            results, own = sums(taken(inner[first], self.picks), self.dtype, self.threads)
            arrays |= dict(zip(self.wanted[first], results, strict=True))
            tally = tally if first else passed_on(own, 1, 1)
        sums, before = self.sums[VALUE], int(np.prod(inner[VALUE].shape[: len(self.picks)]))
        earlier = passed_on(inner_tally, before, self.count)
        outside = outside_of(sums.recipe.bases, list(sums.targets.values()), self.count)
        twice = earlier.outside * outside.outside // self.count
        tally += earlier + outside
        return [Values(arrays, replace(tally, outside=tally.outside - twice))]
