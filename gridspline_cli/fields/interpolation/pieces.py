"""The stage that sums a source at points.

The interpolated axes are cut into blocks, and a *visit* is the points whose stencils touch one
block. If there is one visit, its block gives finished results. Otherwise each block sums the nodes
that it holds, and the partial sums are added up, as in the paper: no block needs its neighbours.
The carried axes are then cut into runs, and the same visits are made for each run.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Indices, Mask, Points
from gridspline_cli.engine.points import BlockAtPoints, PartialSums
from gridspline_cli.engine.recipe import Clip, Recipe, Tally, value_counts
from gridspline_cli.engine.sums import chosen
from gridspline_cli.fields.execution.tiling import Budget, shape_of
from gridspline_cli.fields.interpolation.placement import (
    FEW_POINTS,
    LOCATED_BYTES,
    POINT_BYTES,
    Placement,
    lost,
)
from gridspline_cli.fields.interpolation.points_by_block import Visit, carried_cuts, visits_of
from gridspline_cli.fields.stages.stage import Box, Cuts, Stage, Values, Work, finer, in_parts
from gridspline_cli.fields.variables.derivatives import Derivative
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.fields.variables.tallies import node_tally, outside_tally


def partial_sum_bytes(source: Source, recipe: Recipe) -> int:
    """What one block's partial sums take, for each point and each node of the carried axes."""
    corners = 4 if recipe.needs_corners else 0
    return 8 * (len(recipe.tiers) * len(recipe.nus) + corners) * source.components


def point_bytes(source: Source, recipe: Recipe) -> int:
    """About the memory that a point takes while a source is summed there."""
    # Its sums are held by each block that it touches, in their total, and as results.
    placed = POINT_BYTES + (LOCATED_BYTES if source.locator else 0)
    return placed + 4 * partial_sum_bytes(source, recipe)


class _Tour(NamedTuple):
    """The visits that the points of one box make, and the runs in which they are made."""

    visits: list[Visit]
    #: For each visit, what sums its block.
    sums: list["_BlockSums"]
    total: "_Total"
    cuts: Cuts


class AtPoints(Stage):
    """A source's results at points, with the carried dimensions first and then the points'."""

    def __init__(
        self,
        source: Source,
        placement: Placement,
        derivatives: Sequence[Derivative],
        dtype: np.dtype[Any],
        clip: Clip,
    ) -> None:
        self.source, self.placement, self.derivatives = source, placement, tuple(derivatives)
        self.recipe, self.dtype = source.recipe(derivatives, clip), dtype
        self.options = placement.query.options
        self.budget = Budget.within(self.options.memory_bytes)
        self.sizes, self.room = source.carried_sizes | placement.sizes, self.budget.results
        self._last: tuple[list[slice], _Tour] | None = None

    def cuts(self) -> Cuts:
        """The points in as few boxes as fit, since each reads the field again; then the runs."""
        widths, points = tuple(basis.width for basis in self.recipe.bases), self.placement.sizes
        nodes = prod(widths) * prod(self.source.carried_sizes.values()) * len(self.derivatives)
        handover.expect(handover.point_seconds(prod(points.values()), widths, nodes))
        most = max(self.options.memory_bytes // point_bytes(self.source, self.recipe), FEW_POINTS)
        cuts = finer({d: [rows] for d, rows in self.placement.everything.items()}, points, most)
        return cuts | self._tour({dim: slices[0] for dim, slices in cuts.items()}).cuts

    def work(self, box: Box) -> Work:
        tour = self._tour(box)
        return in_parts(self, box, tour.cuts, partial(self._work, tour))

    def _work(self, tour: _Tour, box: Box) -> Work:
        source, parts = self.source, []
        for visit, sums in zip(tour.visits, tour.sums, strict=True):
            window = box | dict(zip(source.summed_dims, visit.window, strict=True))
            parts.append((source.block([window[dim] for dim in source.dims]), sums))
        carried = shape_of([box[dim] for dim in source.carried_sizes])
        return Work(parts, partial(tour.total, carried, self.shape(box)))

    def _tour(self, box: Box) -> _Tour:
        """The tour of a box's points. It is kept, for the boxes that differ only in their runs."""
        region = [box[dim] for dim in self.placement.sizes]
        if self._last is None or self._last[0] != region:
            self._last = None  # let go of one before making the next
            self._last = region, self._new_tour(box)
        return self._last[1]

    def _new_tour(self, box: Box) -> _Tour:
        source, recipe = self.source, self.recipe
        points, steps, outside = self.placement.placed(source, box)
        count, live = len(points[0]), None
        if (is_lost := lost(source, points)).any():
            live = ~is_lost
            points = tuple(x[live] for x in points)
            steps = None if steps is None else steps[live]
        visits = visits_of(source, points, self.budget)
        is_alone = len(visits) == 1
        sums = [
            _BlockSums(
                recipe=recipe,
                axes=list(source.coordinates),
                held=tuple(
                    w.start * b.entries for w, b in zip(visit.window, recipe.bases, strict=True)
                ),
                points=points if is_alone else chosen(points, visit.rows),
                steps=steps if is_alone or steps is None else steps[visit.rows],
                dtype=self.dtype if is_alone else None,
                is_data=source.is_data,
                threads=self.options.thread_count,
            )
            for visit in visits
        ]
        counts = {name: int(np.count_nonzero(mask)) for name, mask in outside.items()}
        total = _Total(
            recipe=recipe,
            derivatives=self.derivatives,
            components=source.components,
            dtype=self.dtype,
            points=points,
            live=live,
            rows=[] if is_alone else [visit.rows for visit in visits],
            outside=outside_tally(int(np.count_nonzero(np.any([*outside.values()], 0))), counts),
        )
        slice_bytes = count * self.dtype.itemsize * len(recipe.nus) * source.components
        if len(visits) > 1:
            held = count + sum(len(visit.rows) for visit in visits)
            slice_bytes = held * partial_sum_bytes(source, recipe)
        return _Tour(visits, sums, total, carried_cuts(source, visits, slice_bytes, self.budget))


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
        tally = node_tally(block) if self.is_data else Counter()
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
        runs = prod(carried)
        results, tally = self._added([sums for sums, _ in parts], runs * self.components)
        for _, own in parts:
            tally += own
        if self.live is not None:
            tally["missing"] += (len(self.live) - results.shape[2]) * runs
            results = _spread(results, self.live)
        tally += Counter({key: count * runs for key, count in self.outside.items()})
        if self.components > 1:  # the engine has counted each component, so the job counts again
            del tally["missing"], tally["negative"]
            results = np.moveaxis(results.reshape(len(results), runs, self.components, -1), 2, 3)
            shape = [*shape, self.components]
        else:
            tally["results"] = prod(shape)
        arrays = results.reshape(len(results), *shape)
        return [Values(dict(zip(self.derivatives, arrays, strict=True)), tally)]

    def _added(self, sums: list[Any], slices: int) -> tuple[Array, Tally]:
        """The results of the points that have an answer, as `[derivative, slice, point]`."""
        if len(sums) == 1:
            return sums[0], Counter()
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
