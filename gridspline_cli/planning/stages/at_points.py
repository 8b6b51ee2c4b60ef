"""The stage that sums a source at points.

The interpolated axes are divided into blocks, and a *visit* is the points whose stencils touch one
block. If there is one visit, its block gives finished results. Otherwise each block sums the nodes
that it holds, and the partial sums are added up, as in Lalescu's paper: no block needs its
neighbours. The carried axes are then divided into spans, and the same visits serve each span.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt, prod
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask, Points
from gridspline_cli.engine.points import BlockAtPoints, PartialSums, chosen
from gridspline_cli.engine.recipe import Bases, Clip, Recipe, Tally, value_counts
from gridspline_cli.engine.weights import Basis
from gridspline_cli.planning.blocks import (
    MOST_CHUNKS,
    Budget,
    RegionByDim,
    between,
    block_edges,
    chunk_shape,
    grown,
    is_compressed,
    shape_of,
    split,
)
from gridspline_cli.planning.derivatives import Derivative
from gridspline_cli.planning.places import FEW_POINTS, LOCATED_BYTES, POINT_BYTES, Places
from gridspline_cli.planning.plan import Piece, Values
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.stages.stage import Partition, Stage, finer
from gridspline_cli.planning.tallies import node_tally

#: What reading a block of its own costs a point, and what each row of that block costs, given as
#: the bytes of a large block that take as long to read.
_BLOCK_COST = 2 << 20
_ROW_COST = 8 << 10
#: The nodes along an axis in a block that serves only a few points: several stencils, so that most
#: points need only one block.
_SMALL_BLOCK = 32
#: Above one point for 16 nodes, summing takes longer than reading. Each span of the carried axes
#: finds the points' weights again, which costs as much as summing two slices, so it takes up to 12.
_NODES_A_POINT = 16
_SHARING_SLICES = 12
#: The points in a square of a large grid, whose arrays then stay in the processor's cache or near
#: it. A side is a multiple of the second, and so fills whole tiles of a GeoTIFF.
_SQUARE_POINTS, _SQUARE_UNIT = 1 << 20, 256


class Visit(NamedTuple):
    """The points that need one block, and the part of it that they need."""

    #: Their indices among the points.
    rows: Indices
    #: The nodes that their stencils cover, along each interpolated axis.
    region: tuple[slice, ...]


def visits_of(source: Source, points: Points, budget: Budget) -> list[Visit]:
    """The visits that points make to a source's blocks. Every point must have an answer.

    Blocks are as large as memory allows, unless the points are so few and so far apart that small
    blocks around each are cheaper to read.
    """
    variable, bases, count = source.variable, tuple(source.bases.values()), len(points[0])
    if not count:
        return []

    def edges(shape: list[int]) -> list[Indices]:
        return [block_edges(variable, a, shape[a], c.order) for a, c in source.coordinates.items()]

    large = source.block_shape(budget)
    region = tuple(map(_span_around, bases, points))
    nodes = prod(shape_of(region))
    is_one_block = all(len(along) == 2 for along in edges(large))
    fits = not source.is_lazy and nodes <= prod(large[axis] for axis in source.coordinates)
    if (is_one_block or fits) and count * prod(basis.width for basis in bases) > nodes:
        # The points fill their region, so finding each one's stencil would save nothing.
        return [Visit(np.arange(count), region)]
    stencils, slices = PointStencils(bases, points), prod(source.carried_sizes.values())
    one_by_one = count * (_BLOCK_COST + _ROW_COST * prod(stencils.widths[:-1]) * slices)
    if one_by_one < stencils.spanned * slices * source.node_bytes:
        small = [-(-_SMALL_BLOCK // chunk) * chunk for chunk in chunk_shape(variable)]
        return stencils.visits(edges(list(map(min, small, large))))
    return stencils.visits(edges(large))


def _span_around(basis: Basis, x: Floats) -> slice:
    """The nodes from the lowest point's stencil to the highest's; all, if a seam is between."""
    axis, ends = basis.axis, np.array([x.min(), x.max()])
    low, high = (basis.first(basis.locate(ends)[0]) // basis.entries).tolist()
    stop = high + basis.width // basis.entries
    if axis.period and not (
        np.ptp(ends) < axis.period / 2 and 0 <= low <= high < stop <= axis.size
    ):
        return slice(0, axis.size)
    return slice(low, stop)


def carried_partition(
    source: Source, visits: list[Visit], slice_bytes: int, budget: Budget
) -> Partition:
    """The carried axes in spans, as long as the blocks and the results leave room for.

    A *slice* is one node of the carried axes, and its results take `slice_bytes`.
    """
    variable, chunks = source.variable, chunk_shape(source.variable)
    carried = [axis for axis in range(variable.ndim) if axis not in source.coordinates]
    in_chunk = prod(chunks[axis] for axis in carried)
    shapes = [shape_of(visit.region) for visit in visits] or [[1]]
    block_bytes = max(map(prod, shapes)) * source.node_bytes
    # A span has all the slices of a chunk: always if it is compressed, and otherwise if they fit.
    least = in_chunk if is_compressed(variable) else min(in_chunk, budget.block // block_bytes)
    if any(len(visit.rows) * _NODES_A_POINT > prod(shape_of(visit.region)) for visit in visits):
        least = max(least, min(_SHARING_SLICES, budget.block // block_bytes))
    most = max(budget.preferred // block_bytes, least)
    if prod(chunks) > 1:
        across = [chunks[axis] for axis in source.coordinates]
        touched = max(prod(n // c + 1 for n, c in zip(w, across, strict=False)) for w in shapes)
        most = min(most, max(MOST_CHUNKS // touched, 1) * in_chunk)
    most = min(most, budget.results // max(slice_bytes, 1))
    shape = grown([variable.shape[a] for a in carried], [chunks[a] for a in carried], most)
    return {
        source.dims[axis]: between(block_edges(variable, axis, extent))
        for axis, extent in zip(carried, shape, strict=True)
    }


class PointStencils:
    """The first node of each point's stencil along each axis, in the smallest type that serves."""

    def __init__(self, bases: Bases, points: Points) -> None:
        self.count = len(points[0])
        self.sizes = [basis.axis.size for basis in bases]
        self.widths = [min(b.width // b.entries, b.axis.size) for b in bases]
        self.firsts = [
            (basis.first(basis.locate(x)[0]) // basis.entries % basis.axis.size).astype(
                np.min_scalar_type(-3 * basis.axis.size)
            )
            for basis, x in zip(bases, points, strict=True)
        ]

    @property
    def spanned(self) -> int:
        """The nodes in the smallest region that holds all the stencils."""
        region = [self._span(a, slice(None), 0, size) for a, size in enumerate(self.sizes)]
        return prod(shape_of(region))

    def visits(self, edges: list[Indices]) -> list[Visit]:
        """The blocks between these edges that some stencil touches, in the order of the axes.

        Axis by axis, a point is listed once for each block that its stencil reaches. Sorting that
        list by block then groups each block's points.
        """
        rows, blocks = np.arange(self.count), list[Indices]()
        for axis, along in enumerate(edges):
            first = self.firsts[axis][rows]
            low = self._block(axis, along, first)
            high = self._block(axis, along, first + (self.widths[axis] - 1))
            counts = np.minimum(high - low + 1, len(along) - 1)
            if counts.max() > 1:
                rows, blocks = rows.repeat(counts), [block.repeat(counts) for block in blocks]
                low = (low - (np.cumsum(counts) - counts)).repeat(counts) + np.arange(len(rows))
            blocks.append((low % (len(along) - 1)).astype(np.min_scalar_type(len(along))))
        order = np.lexsort(blocks[::-1])
        rows, blocks = rows[order], [block[order] for block in blocks]
        changes = np.flatnonzero(np.any([block[1:] != block[:-1] for block in blocks], axis=0)) + 1
        visits = []
        for group in between(np.concatenate([[0], changes, [len(rows)]])):
            bounds = (e[t[group.start] :][:2] for e, t in zip(edges, blocks, strict=True))
            region = [self._span(a, rows[group], *map(int, b)) for a, b in enumerate(bounds)]
            visits.append(Visit(rows[group], tuple(region)))
        return visits

    def _block(self, axis: int, edges: Indices, node: Indices) -> Indices:
        """The block of each node, counted on past the seam."""
        size = self.sizes[axis]
        twice = np.concatenate([edges[1:], size + edges[1:-1]])
        return np.searchsorted(twice, node, "right")

    def _span(self, axis: int, rows: Indices | slice, start: int, stop: int) -> slice:
        """The nodes from `start` to `stop` that these points' stencils cover."""
        first, width = self.firsts[axis][rows], self.widths[axis]
        low, high = stop, start
        for begin in (first, first - self.sizes[axis]):  # the second is the part past the seam
            if (touching := begin[(begin < stop) & (begin > start - width)]).size:
                low, high = min(low, int(touching.min())), max(high, int(touching.max()) + width)
        return slice(max(low, start), min(high, stop))


def partial_sum_bytes(source: Source, recipe: Recipe) -> int:
    """What one block's partial sums take, for each point and each node of the carried axes."""
    corners = 4 if recipe.needs_corners else 0
    return 8 * (len(recipe.tiers) * len(recipe.nus) + corners) * source.components


def point_bytes(source: Source, recipe: Recipe) -> int:
    """About the memory that a point takes while a source is summed there."""
    # Its sums are held by each block that it touches, in their total, and as results.
    placed = POINT_BYTES + (LOCATED_BYTES if source.locator else 0)
    return placed + 4 * partial_sum_bytes(source, recipe)


class _PreparedSums(NamedTuple):
    """All that is needed to sum some points, at any time and level."""

    visits: list[Visit]
    #: For each visit, what sums its block.
    sums: list["_BlockSums"]
    total: "_Total"
    #: Of the carried axes.
    partition: Partition


class AtPoints(Stage):
    """A source's results at points, with the carried dimensions first and then the points'."""

    def __init__(
        self,
        source: Source,
        places: Places,
        derivatives: Sequence[Derivative],
        dtype: np.dtype[Any],
        clip: Clip,
    ) -> None:
        self.source, self.places, self.derivatives = source, places, tuple(derivatives)
        self.recipe, self.dtype = source.recipe(derivatives, clip), dtype
        self.options = places.query.options
        self.budget = Budget.within(self.options.memory_bytes)
        self.sizes, self.room = source.carried_sizes | places.point_sizes, self.budget.results
        self._last: tuple[list[slice], _PreparedSums] | None = None

    def partition(self) -> Partition:
        """The points in as few regions as fit, or a large grid in squares; then the spans."""
        widths, points = tuple(basis.width for basis in self.recipe.bases), self.places.point_sizes
        nodes = prod(widths) * prod(self.source.carried_sizes.values()) * len(self.derivatives)
        handover.expect(handover.point_seconds(prod(points.values()), widths, nodes))
        most = max(self.options.memory_bytes // point_bytes(self.source, self.recipe), FEW_POINTS)
        side, whole = self._side_of_square(most), self.places.all_points
        partition = {dim: split(span, side) if side else [span] for dim, span in whole.items()}
        partition = finer(partition, points, most)
        return (
            partition
            | self._prepared({dim: slices[0] for dim, slices in partition.items()}).partition
        )

    def _side_of_square(self, most: int) -> int | None:
        """How a large grid of points is divided, so that each part needs one block of the field.

        None if it is best not to: a list's points lie anywhere, and so each region of them reads
        the whole field again. So it does if the field's maps are compressed in strips or in
        large chunks.
        """
        source, count = self.source, prod(self.places.point_sizes.values())
        if len(self.places.point_sizes) != 2 or count < 2 * _SQUARE_POINTS or source.is_lazy:
            return None
        chunk, block, nodes = (
            prod(shape[axis] for axis in source.coordinates)
            for shape in (
                chunk_shape(source.variable),
                source.block_shape(self.budget),
                source.variable.shape,
            )
        )
        last = max(source.coordinates)
        has_strips = chunk_shape(source.variable)[last] == source.variable.shape[last]
        if source.is_costly and (has_strips or chunk > _SQUARE_POINTS // 4):
            return None
        fitting = min(_SQUARE_POINTS, most, count * block // (3 * nodes))
        return max(isqrt(fitting) // _SQUARE_UNIT, 1) * _SQUARE_UNIT

    def piece(self, region: RegionByDim) -> Piece:
        prepared = self._prepared(region)
        return self.in_parts(region, prepared.partition, partial(self._piece, prepared))

    def _piece(self, prepared: _PreparedSums, region: RegionByDim) -> Piece:
        source, parts = self.source, []
        for visit, sums in zip(prepared.visits, prepared.sums, strict=True):
            nodes = region | dict(zip(source.summed_dims, visit.region, strict=True))
            parts.append((source.block([nodes[dim] for dim in source.dims]), sums))
        carried = shape_of([region[dim] for dim in source.carried_sizes])
        return Piece(region, parts, partial(prepared.total, carried, self.shape(region)))

    def _prepared(self, region: RegionByDim) -> _PreparedSums:
        """For each block of the field, those of a region's points whose stencils touch it.

        The answer is kept, because it is the same for every time and level.
        """
        points = [region[dim] for dim in self.places.point_sizes]
        if self._last is None or self._last[0] != points:
            self._last = None  # let go of one before making the next
            self._last = points, self._prepare(region)
        return self._last[1]

    def _prepare(self, region: RegionByDim) -> _PreparedSums:
        source, recipe = self.source, self.recipe
        key = "live", source.locator, *source.summed_dims
        points, steps, live, outside = self.places.lasting(key, region, partial(self._live, region))
        count = len(points[0] if live is None else live)
        visits = visits_of(source, points, self.budget)
        is_alone = len(visits) == 1
        sums = [
            _BlockSums(
                recipe=recipe,
                axes=list(source.coordinates),
                held=tuple(
                    w.start * b.entries for w, b in zip(visit.region, recipe.bases, strict=True)
                ),
                points=points if is_alone else chosen(points, visit.rows),
                steps=steps if is_alone or steps is None else steps[visit.rows],
                dtype=self.dtype if is_alone else None,
                is_data=source.is_data,
                threads=self.options.thread_count,
            )
            for visit in visits
        ]
        total = _Total(
            recipe=recipe,
            derivatives=self.derivatives,
            components=source.components,
            dtype=self.dtype,
            points=points,
            live=live,
            rows=[] if is_alone else [visit.rows for visit in visits],
            outside=outside,
        )
        slice_bytes = count * self.dtype.itemsize * len(recipe.nus) * source.components
        if len(visits) > 1:
            held = count + sum(len(visit.rows) for visit in visits)
            slice_bytes = held * partial_sum_bytes(source, recipe)
        return _PreparedSums(
            visits, sums, total, carried_partition(source, visits, slice_bytes, self.budget)
        )

    def _live(self, region: RegionByDim) -> tuple[Points, Array | None, Mask | None, Tally]:
        """The points that have an answer, and their steps; and `_Total`'s `live` and `outside`."""
        points, steps, outside = self.places.placed(self.source, region)
        tally = Tally(
            outside=int(np.count_nonzero(np.any([*outside.values()], 0))),
            outside_along=frozenset(name for name, mask in outside.items() if mask.any()),
        )
        if (live := ~self.source.lost(points)).all():
            return points, steps, None, tally
        return tuple(x[live] for x in points), None if steps is None else steps[live], live, tally


class FromHeldBlocks(AtPoints):
    """The same results, from the blocks that the places hold. It reads none, and counts nothing."""

    def partition(self) -> Partition:
        """Few enough points at once that later stages need not divide the carried axes."""
        slices = prod(self.source.carried_sizes.values()) * len(self.derivatives)
        partition = {dim: [slice(0, size)] for dim, size in self.sizes.items()}
        return finer(partition, self.places.point_sizes, self.room // (64 * max(slices, 1)))

    def piece(self, region: RegionByDim) -> Piece:
        source, held = self.source, self.places.held_blocks
        assert held
        points, steps, _ = self.places.placed(source, region)
        results = held.sums(source, self.recipe, self.dtype)(points, steps)
        shape = shape_of([region[dim] for dim in self.places.point_sizes])
        results = results.reshape(len(results), *source.carried_sizes.values(), -1, *shape)
        results = results[:, *(region[dim] for dim in source.carried_sizes)]
        results = np.moveaxis(results, -1 - len(shape), -1)  # the components
        arrays = results if source.components > 1 else results[..., 0]
        values = Values(dict(zip(self.derivatives, arrays, strict=True)), Tally())
        return Piece(region, [], lambda _: [values])


@dataclass(frozen=True, eq=False, kw_only=True)
class _BlockSums:
    """Sums one visit's points over its block."""

    recipe: Recipe
    #: The block's interpolated axes, and its first entry along each.
    axes: list[int]
    held: tuple[int, ...]
    points: Points
    steps: Array | None
    #: The type of finished results, if this is the only visit; else it gives partial sums.
    dtype: np.dtype[Any] | None
    is_data: bool
    threads: int

    def __call__(self, block: Array) -> tuple[Any, Tally]:
        """Results as `[derivative, slice, point]`, or partial sums; and their tally."""
        nodes = np.moveaxis(block, self.axes, range(len(self.axes)))
        at = BlockAtPoints(self.recipe, nodes, self.held)
        tally = node_tally(block) if self.is_data else Tally()
        if self.dtype is None:
            return at.partial_sums(self.points, self.threads, self.steps), tally
        slices = prod(nodes.shape[len(self.axes) :])
        results = np.empty((len(self.recipe.nus), slices, len(self.points[0])), self.dtype)
        out = results.transpose(0, 2, 1)
        return results, tally + at.results(self.points, self.threads, self.steps, out, True)[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Total:
    """Adds up the visits' sums, and lays the results out as the stage has them."""

    recipe: Recipe
    derivatives: tuple[Derivative, ...]
    components: int
    dtype: np.dtype[Any]
    #: The points that have an answer; which of all the points those are, unless all do; and their
    #: rows in each visit.
    points: Points
    live: Mask | None
    rows: list[Indices]
    #: The tally of the points that are outside.
    outside: Tally

    def __call__(
        self, carried: list[int], shape: list[int], parts: list[tuple[Any, Tally]]
    ) -> list[Values]:
        count = prod(carried)
        results, tally = self._added([sums for sums, _ in parts], count * self.components)
        for _, own in parts:
            tally += own
        if self.live is not None:
            tally += Tally(missing=(len(self.live) - results.shape[2]) * count)
            results = _spread(results, self.live)
        tally += replace(self.outside, outside=self.outside.outside * count)
        if self.components > 1:  # the engine has counted each component, so the job counts again
            tally = replace(tally, missing=0, negative=0)
            results = np.moveaxis(results.reshape(len(results), count, self.components, -1), 2, 3)
            shape = [*shape, self.components]
        else:
            tally = replace(tally, results=prod(shape))
        arrays = results.reshape(len(results), *shape)
        return [Values(dict(zip(self.derivatives, arrays, strict=True)), tally)]

    def _added(self, sums: list[Any], slices: int) -> tuple[Array, Tally]:
        """The results of the points that have an answer, as `[derivative, slice, point]`."""
        if len(sums) == 1:
            return sums[0], Tally()
        total = PartialSums(self.recipe, len(self.points[0]), slices)
        for rows, part in zip(self.rows, sums, strict=True):
            total.add(rows, part)
        results, tally = total.results(self.recipe, self.points)
        results = np.ascontiguousarray(results.transpose(0, 2, 1), self.dtype)
        return results, tally + value_counts(results[0])


def _spread(found: Array, live: Mask) -> Array:
    """The results at all points, from those along the last axis at the `live` ones."""
    results = np.full((*found.shape[:2], len(live)), np.nan, found.dtype)
    if len(live) < FEW_POINTS:
        results[..., live] = found
    else:  # NumPy copies a line through a mask several times faster than a whole array
        for index in np.ndindex(found.shape[:2]):
            results[index][live] = found[index]
    return results
