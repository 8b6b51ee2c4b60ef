"""The stages that sum a source on a rectilinear target grid, one axis at a time.

Along each interpolated axis the targets are cut into *stretches*, wherever their stencils begin in
another block of the input. A stretch reads all the nodes under its stencils, so neighbouring ones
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
from gridspline_cli.engine.transfer import taken
from gridspline_cli.engine.weights import Basis
from gridspline_cli.options import Options
from gridspline_cli.planning.blocks import (
    LEAST_NODES,
    Budget,
    Region,
    between,
    block_edges,
    is_compressed,
    moved,
)
from gridspline_cli.planning.query import VALUE, Derivative
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.stages.stage import (
    Box,
    Cuts,
    Stage,
    Values,
    Work,
    boxes,
    finer,
    in_parts,
    longest,
    only,
)
from gridspline_cli.planning.tallies import node_tally, outside_tally, passed_on

#: The most boxes of targets whose weights are kept for the next time or level. A field that needs
#: more has few times or levels for its size, and would only fill memory with them.
_MOST_KEPT = 64


def stretches(basis: Basis, x: Floats, edges: Indices) -> list[slice]:
    """The targets `x`, cut wherever their stencils begin between another pair of `edges`."""
    block = np.searchsorted(edges, np.maximum(_first_nodes(basis, x), 0), "right")
    return between(np.flatnonzero(np.diff(block, prepend=-1, append=-1)))


def nodes_under(basis: Basis, x: Floats) -> slice | Indices:
    """The nodes that the stencils of these targets cover: two runs if they cross the seam."""
    first, size = _first_nodes(basis, x), basis.axis.size
    low, high = int(first.min()), int(first.max()) + basis.width // basis.entries
    if high - low >= size:
        return slice(0, size)
    return slice(low, high) if low >= 0 and high <= size else np.sort(np.arange(low, high) % size)


def grid_sums(
    recipe: Recipe, targets: dict[int, Floats], nodes: Sequence[slice | Indices]
) -> GridSums:
    """The sums at `targets`, over blocks that hold these `nodes` of each interpolated axis."""
    held = []
    for basis, rows in zip(recipe.bases, nodes, strict=True):
        indices = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        held.append((indices[:, None] * basis.entries + np.arange(basis.entries)).ravel())
    return GridSums(recipe, targets, held)


def outside_of(bases: Sequence[Basis], targets: Sequence[Floats], results: int) -> Tally:
    """The tally of those of `results` that lie outside, on the grid of these targets."""
    inside, by_name = results, {}
    for basis, x in zip(bases, targets, strict=True):
        count = int(np.count_nonzero(basis.axis.is_outside(x)))
        by_name[basis.axis.name] = results // len(x) * count
        inside = inside // len(x) * (len(x) - count)
    return outside_tally(results - inside, by_name)


def _first_nodes(basis: Basis, x: Floats) -> Indices:
    # A target that has no answer goes with the nearest one that has.
    cell, _ = basis.axis.bounded("clamp").locate(x, basis.nearest)
    return basis.first(cell) // basis.entries


class OnGrid(Stage):
    """A source's results at new `places` along each of its interpolated dimensions."""

    def __init__(
        self,
        source: Source,
        places: Mapping[str, Floats],
        derivatives: Sequence[Derivative],
        dtype: np.dtype[Any],
        clip: Clip,
        options: Options,
    ) -> None:
        self.source, self.derivatives, self.dtype = source, tuple(derivatives), dtype
        self.recipe, self.threads = source.recipe(derivatives, clip), options.thread_count
        self.places = {dim: places[dim] for dim in source.summed_dims}
        self.bases = dict(zip(self.places, self.recipe.bases, strict=True))
        self.sizes = {
            dim: len(self.places[dim]) if dim in self.places else size
            for dim, size in zip(source.dims, source.variable.shape, strict=True)
        }
        self.budget = Budget.within(options.memory_bytes)
        is_costly = is_compressed(source.variable) or source.is_lazy
        self.room = self.budget.results if is_costly else 2 * self.budget.preferred
        self._kept: dict[tuple[int, ...], GridSums] = {}

    def cuts(self) -> Cuts:
        results = prod(self.sizes.values()) * len(self.derivatives)
        width = max(basis.width for basis in self.recipe.bases)
        seconds = handover.grid_seconds(results, width)
        handover.expect(seconds, needs_numba=False)
        each = self.dtype.itemsize * len(self.derivatives) * self.source.components
        room = self.budget.results if self.source.is_lazy else self.budget.preferred
        return finer(self._by_block, self.sizes, room // each)

    def work(self, box: Box) -> Work:
        return in_parts(self, box, self._by_block, lambda part: next(self._works(part, [part]))[1])

    def works(self) -> Iterator[tuple[Box, Work]]:
        """Each block is read once, and gives its results in as many boxes as they need."""
        if not self.source.variable.size:
            return
        cuts = self.cuts()
        for outer in boxes(self._by_block):
            inner = {
                dim: [rows for rows in cuts[dim] if span.start <= rows.start < span.stop]
                for dim, span in outer.items()
            }
            yield from self._works(outer, list(boxes(inner)))

    @cached_property
    def _by_block(self) -> Cuts:
        """The results, cut so that each box needs about one block of the input."""
        source, cuts = self.source, {}
        for axis, extent in enumerate(source.block_shape(self.budget)):
            dim, c = source.dims[axis], source.coordinates.get(axis)
            edges = block_edges(source.variable, axis, extent, c.order if c else None)
            cuts[dim] = stretches(self.bases[dim], self.places[dim], edges) if c else between(edges)
        return cuts

    def _works(self, outer: Box, inner: list[Box]) -> Iterator[tuple[Box, Work]]:
        """The work for some boxes that lie within `outer`, all from the one block under that."""
        nodes = {dim: nodes_under(self.bases[dim], x[outer[dim]]) for dim, x in self.places.items()}
        block = self.source.block([nodes.get(dim, outer[dim]) for dim in self.sizes])
        for box in inner:
            within = tuple(
                slice(None) if dim in nodes else moved(box[dim], -outer[dim].start)
                for dim in self.sizes
            )
            sums = _BoxSums(
                self._sums(outer, box, nodes),
                within,
                self.derivatives,
                self.dtype,
                self.source.components,
                self.source.is_data,
                self.threads,
            )
            yield box, Work([(block, sums)], only)

    def _sums(self, outer: Box, box: Box, nodes: dict[str, slice | Indices]) -> GridSums:
        key = tuple(
            end for dim in nodes for b in (outer, box) for end in (b[dim].start, b[dim].stop)
        )
        if key in self._kept:
            return self._kept[key]
        targets = {self.source.dims.index(dim): x[box[dim]] for dim, x in self.places.items()}
        sums = grid_sums(self.recipe, targets, list(nodes.values()))
        if self.source.carried_sizes and len(self._kept) < _MOST_KEPT:
            self._kept[key] = sums
        return sums


@dataclass(frozen=True, eq=False)
class _BoxSums:
    """Makes one box of results from the part `within` of a block."""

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


# --- The stage that resamples times or levels, after true places have been interpolated as points.


def first_part(derivative: Derivative, later_dims: Sequence[str]) -> Derivative:
    """The part of a derivative that the earlier stage gives."""
    return tuple(dim for dim in derivative if dim not in later_dims)


class AfterPoints(Stage):
    """The results of `inner`, at new `places` along some of the dimensions that it carries.

    `source` is the variable as it is summed along those dimensions alone.
    """

    def __init__(
        self,
        inner: Stage,
        source: Source,
        places: Mapping[str, Floats],
        derivatives: Sequence[Derivative],
        dtype: np.dtype[Any],
        clip: Clip,
        threads: int,
    ) -> None:
        self.inner, self.source, self.dtype, self.threads = inner, source, dtype, threads
        self.places = {dim: places[dim] for dim in source.summed_dims}
        self.sizes = inner.sizes | {dim: len(x) for dim, x in self.places.items()}
        self.room = inner.room
        #: The wanted derivatives, by the result of `inner` that they are taken of.
        self.wanted: dict[Derivative, list[Derivative]] = {}
        for derivative in derivatives:
            self.wanted.setdefault(first_part(derivative, source.summed_dims), []).append(
                derivative
            )
        # Clips and partial cells are for the value, and not for a slope that is passed through.
        slopes = replace(source, missing="narrow") if source.missing == "partial" else source
        self.recipes = {
            first: slopes.recipe(own, None) if first else source.recipe(own, clip)
            for first, own in self.wanted.items()
        }

    def cuts(self) -> Cuts:
        """The inner cuts, with stretches of targets, and finer to make room for their stencils."""
        source, cuts, depth = self.source, self.inner.cuts(), 1
        for axis, c in source.coordinates.items():
            dim, basis = source.dims[axis], source.bases[axis]
            extent = max(longest(cuts[dim]), LEAST_NODES)
            edges = block_edges(source.variable, axis, extent, c.order)
            cuts[dim] = stretches(basis, self.places[dim], edges)
            cuts = finer(cuts, [dim], 4 * extent)
            depth *= max(longest(cuts[dim]), min(extent + basis.width, c.axis.size))
        numbers = 2 * sum(map(len, self.wanted.values())) * source.components
        others = [dim for dim in self.sizes if dim not in self.places]
        return finer(cuts, others, self.room // (8 * numbers * depth))

    def work(self, box: Box) -> Work:
        source, dims = self.source, list(self.sizes)
        nodes, spans, picks = [], {}, dict[str, slice | Indices]()
        for axis, c in source.coordinates.items():
            dim = source.dims[axis]
            nodes.append(nodes_under(source.bases[axis], self.places[dim][box[dim]]))
            stored = np.asarray(c.order)[nodes[-1]]
            spans[dim] = slice(int(stored.min()), int(stored.max()) + 1)
            is_in_order = (np.diff(stored) == 1).all()
            picks[dim] = slice(None) if is_in_order else stored - stored.min()
        targets = {dims.index(dim): x[box[dim]] for dim, x in self.places.items()}
        step = _Resample(
            {first: grid_sums(recipe, targets, nodes) for first, recipe in self.recipes.items()},
            self.wanted,
            [picks.get(dim, slice(None)) for dim in dims],
            int(np.prod(self.shape(box))),
            self.dtype,
            self.threads,
        )
        return self.inner.work(box | spans).then(step)


@dataclass(frozen=True, eq=False)
class _Resample:
    """Resamples one box of the inner results."""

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
