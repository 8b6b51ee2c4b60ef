"""The pieces of a source's results at points. Each block sums the nodes that it holds."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Points
from gridspline_cli.engine.points import BlockAtPoints, PartialSums
from gridspline_cli.engine.recipe import Recipe, Tally
from gridspline_cli.engine.sums import chosen
from gridspline_cli.fields.execution.plan import Finished, Job, Piece
from gridspline_cli.fields.execution.tiling import (
    MOST_CHUNKS,
    Budget,
    between,
    chunk_shape,
    edges_of,
    grown,
    is_compressed,
    shape_of,
)
from gridspline_cli.fields.interpolation.points_by_block import PointStencils, Visit
from gridspline_cli.fields.variables.codecs import Codec
from gridspline_cli.fields.variables.source import Source

#: What a block of its own costs a point, and each row of it, in bytes that take as long to read.
_BLOCK_COST = 2 << 20
_ROW_COST = 8 << 10
#: The nodes along an axis in a block that serves only a few points.
_SMALL_BLOCK = 32


def point_job(source: Source, places: dict[str, Floats], budget: Budget, threads: int) -> Job:
    """The job that evaluates a source at points; its outputs have the points last."""
    points = tuple(places[c.dim] for c in source.coordinates.values())
    pieces = partial(_pieces, source, points, budget, threads)
    return Job(tuple(source.outputs), pieces, source.variable.chunks is not None)


def partial_sum_bytes(source: Source) -> int:
    """What one block's partial sums take, for each point and slice."""
    recipe = source.recipe
    corners = 4 * recipe.needs_corners
    return 8 * (len(recipe.tiers) * len(recipe.nus) + corners) * source.components


def _pieces(source: Source, points: Points, budget: Budget, threads: int) -> Iterator[Piece]:
    variable, recipe, axes = source.variable, source.recipe, list(source.coordinates)
    count = len(points[0])
    if not count or not variable.size:
        return
    pairs = [(basis.axis, x) for basis, x in zip(recipe.bases, points, strict=True)]
    lost = np.any([axis.is_lost(x) for axis, x in pairs], axis=0)
    outside = np.any([axis.is_outside(x) for axis, x in pairs], axis=0)
    live = np.flatnonzero(~lost) if lost.any() else None
    points = points if live is None else chosen(points, live)
    visits = _visits(source, points, budget)
    is_whole = len(visits) == 1
    sums = [
        partial(
            _summed,
            recipe,
            axes,
            tuple(w.start * b.entries for w, b in zip(visit.window, recipe.bases, strict=True)),
            points if is_whole else chosen(points, visit.rows),
            is_whole,
            threads,
        )
        for visit in visits
    ]
    widths = tuple(basis.width for basis in recipe.bases)
    slices = variable.size // prod(variable.shape[axis] for axis in axes)
    handover.expect(handover.point_seconds(count, widths, prod(widths) * slices * len(recipe.nus)))
    rows, outsiders = [visit.rows for visit in visits], int(np.count_nonzero(outside))

    for region in product(*_carried_cuts(source, visits, count, budget)):
        parts = []
        for visit, function in zip(visits, sums, strict=True):
            inner, outer = iter(visit.window), iter(region)
            window = [next(inner if a in axes else outer) for a in range(variable.ndim)]
            parts.append((source.block(window), function))
        shape = (*shape_of(region), count)
        finish = _Finish(
            recipe, source.codec, source.components, shape, points, live, rows, outsiders
        )
        yield Piece(tuple(source.outputs), (*region, slice(0, count)), parts, finish)


def _visits(source: Source, points: Points, budget: Budget) -> list[Visit]:
    variable, bases, count = source.variable, source.recipe.bases, len(points[0])
    if not count:
        return []

    def edges(tile: list[int]) -> list[Indices]:
        return [edges_of(variable, a, tile[a], c.order) for a, c in source.coordinates.items()]

    usual = edges(source.tile(budget))
    nodes = prod(basis.axis.size for basis in bases)
    if all(len(along) == 2 for along in usual) and count * prod(b.width for b in bases) > nodes:
        return [Visit(np.arange(count), tuple(slice(0, basis.axis.size) for basis in bases))]
    stencils = PointStencils(bases, points)
    slices = variable.size // prod(variable.shape[axis] for axis in source.coordinates)
    alone = count * (_BLOCK_COST + _ROW_COST * prod(stencils.widths[:-1]) * slices)
    if alone < stencils.spanned * slices * source.node_bytes:
        small = [-(-_SMALL_BLOCK // chunk) * chunk for chunk in chunk_shape(variable)]
        return stencils.visits(edges(list(map(min, small, source.tile(budget)))))
    return stencils.visits(usual)


def _carried_cuts(
    source: Source, visits: list[Visit], count: int, budget: Budget
) -> list[list[slice]]:
    """The carried axes in runs: as long as the blocks and the results leave room for."""
    variable, recipe, chunks = source.variable, source.recipe, chunk_shape(source.variable)
    carried = [axis for axis in range(variable.ndim) if axis not in source.coordinates]
    unit = [chunks[axis] for axis in carried]
    extents = [shape_of(visit.window) for visit in visits] or [[1]]
    block_bytes = max(map(prod, extents)) * source.node_bytes
    whole = prod(unit) if is_compressed(variable) else min(prod(unit), budget.block // block_bytes)
    most = max(budget.modest // block_bytes, whole)
    if prod(chunks) > 1:
        across = [chunks[axis] for axis in source.coordinates]
        touched = max(prod(n // c + 1 for n, c in zip(e, across, strict=False)) for e in extents)
        most = min(most, max(MOST_CHUNKS // touched, 1) * prod(unit))
    each = 8 * len(recipe.nus) * source.components
    if len(visits) > 1:
        count, each = count + sum(len(visit.rows) for visit in visits), partial_sum_bytes(source)
    most = min(most, budget.results // (count * each))
    tile = grown([variable.shape[axis] for axis in carried], unit, most)
    return [
        between(edges_of(variable, axis, extent, range(variable.shape[axis])))
        for axis, extent in zip(carried, tile, strict=True)
    ]


def _summed(
    recipe: Recipe,
    axes: list[int],
    held: tuple[int, ...],
    points: Points,
    is_whole: bool,
    threads: int,
    block: Array,
) -> tuple[Any, bool]:
    """One block's results or partial sums, and whether it has a negative node."""
    at = BlockAtPoints(recipe, np.moveaxis(block, axes, range(len(axes))), held)
    sums = at.results(points, threads) if is_whole else at.partial_sums(points, threads)
    return sums, bool(np.fmin.reduce(block, axis=None) < 0)


@dataclass(frozen=True, eq=False)
class _Finish:
    """Adds up the blocks' sums, and lays the results out as the output has them."""

    recipe: Recipe
    codec: Codec
    components: int
    shape: tuple[int, ...]
    #: The points that have an answer, their rows among all, and their rows in each block.
    points: Points
    live: Indices | None
    rows: list[Any]
    outside: int

    def __call__(self, parts: list[tuple[Any, bool]]) -> Finished:
        *carried, count = self.shape
        slices, nus = prod(carried) * self.components, len(self.recipe.nus)
        results, tally = self._results([sums for sums, _ in parts], slices)
        if self.live is not None:
            found, results = results, np.full((nus, count, slices), np.nan)
            results[:, self.live] = found
        components = [self.components] * (self.components > 1)
        results = np.moveaxis(
            results.reshape(nus, count, *carried, *components), 1, len(carried) + 1
        )
        tally += self.codec.tally(results)
        tally["negative nodes"] = sum(is_negative for _, is_negative in parts)
        tally["outside"] = self.outside * prod(carried)
        return self.codec.encode(results), tally

    def _results(self, parts: list[Any], slices: int) -> tuple[Floats, Tally]:
        if not parts:
            return np.empty((len(self.recipe.nus), 0, slices)), Counter()
        if len(parts) == 1:
            return parts[0][0], Counter(parts[0][1])
        total = PartialSums(self.recipe, len(self.points[0]), slices)
        for rows, sums in zip(self.rows, parts, strict=True):
            total.add(rows, sums)
        return total.results(self.recipe, self.points)
