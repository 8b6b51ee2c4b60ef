"""The stage that takes variables from model levels to a pressure, a height or a depth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.axis import OUTSIDE_REMEDY
from gridspline_cli.engine.column_spline import ColumnRecipe
from gridspline_cli.engine.columns import along_columns, column_seconds
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import OutsidePoint
from gridspline_cli.notes import worded
from gridspline_cli.planning.blocks import RegionByDim
from gridspline_cli.planning.derivatives import FILLED, VALUE, Derivative
from gridspline_cli.planning.places import Named, Places
from gridspline_cli.planning.plan import Piece, Values
from gridspline_cli.planning.stages.stage import Partition, Stage, finer
from gridspline_cli.planning.tallies import passed_on

#: Under --log this stands for a target that is not positive. It is below every column, yet its
#: powers, by which derivatives are divided, do not underflow.
_BELOW_ALL = 1e-30
#: The engine takes a column's targets all at once, with some hundreds of bytes for each.
_MOST_TARGETS = 1 << 15


class AlongColumns(Stage):
    """The results of the stages `fields`, which have model levels, at the vertical targets.

    `coordinate` is the stage of the vertical coordinate, and has some of the fields' dimensions.
    The targets either have a dimension of their own, which replaces `level_dim`, or lie along the
    points, each of which then has its own column and its own target.

    If the coordinate has other levels than `level_dim`, those lie midway between the fields', as
    WRF's pressures do between its winds upward. The fields are then averaged onto them.
    """

    def __init__(
        self,
        places: Places,
        fields: Sequence[Stage],
        coordinate: Stage,
        level_dim: str,
        recipe: ColumnRecipe,
        derivatives: Sequence[Derivative],
        dtype: np.dtype[Any],
    ) -> None:
        query, lead = places.query, fields[0]
        self.places, self.fields, self.coordinate = places, fields, coordinate
        self.key, self.level_dim, self.room = str(query.vertical), level_dim, lead.room
        *_, (self.target_dim, count) = places.sizes_along(self.key).items()
        own_levels = next(dim for dim in coordinate.sizes if dim in query.level_dims)
        self.columns = {own_levels: slice(0, coordinate.sizes[own_levels])}
        self.columns[level_dim] = slice(0, lead.sizes[level_dim])
        self.is_per_point = self.target_dim in lead.sizes
        self.sizes = {}
        for dim, size in lead.sizes.items():
            if dim != level_dim:
                self.sizes[dim] = size
            elif not self.is_per_point:
                self.sizes[self.target_dim] = count
        self._sums = _ColumnSums(
            key=self.key,
            name=query.lookup.name_of(self.key),
            remedy=worded(OUTSIDE_REMEDY),
            recipe=recipe,
            derivatives=tuple(derivatives),
            dims=list(lead.sizes),
            coordinate_dims=[level_dim if dim == own_levels else dim for dim in coordinate.sizes],
            is_staggered=own_levels != level_dim,
            axis=list(lead.sizes).index(level_dim),
            is_per_point=self.is_per_point,
            dtype=dtype,
            threads=query.options.thread_count,
        )

    def partition(self) -> Partition:
        """The first field's partition, with whole columns, and finer to make room for those."""
        lead, numbers = self.fields[0], 8 * len(self._sums.derivatives)
        seconds = column_seconds(prod(self.sizes.values()), self._sums.recipe.scheme)
        handover.expect(seconds, needs_numba=False)
        partition = {dim: spans for dim, spans in lead.partition().items() if dim != self.level_dim}
        column_bytes = lead.sizes[self.level_dim] * (len(self.fields) + 1) * numbers
        if not self.is_per_point:
            each = len(self.fields) * numbers
            targets = max(
                min(self.sizes[self.target_dim], self.room // 2 // each, _MOST_TARGETS), 1
            )
            partition[self.target_dim] = ranges(self.sizes[self.target_dim], targets)
            column_bytes += targets * each
        across = [dim for dim in lead.sizes if dim != self.level_dim]
        return finer(partition, across, self.room // column_bytes)

    def piece(self, region: RegionByDim) -> Piece:
        whole, stages = region | self.columns, [self.coordinate, *self.fields]
        pieces = [stage.piece({dim: whole[dim] for dim in stage.sizes}) for stage in stages]
        _, targets = self.places.numbers(self.key, region)
        targets = targets[(0,) * (targets.ndim - 1)]  # they vary along the last dimension alone
        along = self.target_dim if self.is_per_point else self.level_dim
        targets = Named([along], targets).against(self._sums.dims)
        step = partial(self._sums, targets, region[self.target_dim].start)
        return Piece.together(region, pieces).then(step)


@dataclass(frozen=True, kw_only=True)
class _ColumnSums:
    """Sums along a region's columns. The coordinate's values come first, then the fields'."""

    key: str
    name: str
    #: For a target that is outside. It is worded beforehand, as Dask computes after the call ends.
    remedy: str
    recipe: ColumnRecipe
    derivatives: tuple[Derivative, ...]
    dims: list[str]
    coordinate_dims: list[str]
    is_staggered: bool
    axis: int
    is_per_point: bool
    dtype: np.dtype[Any]
    threads: int

    def __call__(self, given: Floats, start: int, values: list[Values]) -> list[Values]:
        coordinate, *fields = values
        if self.is_staggered:
            fields = [Values({d: self._midway(a) for d, a in own.items()}, t) for own, t in fields]
        is_floored = self.recipe.log and self.recipe.outside != "extrapolate"
        targets = np.maximum(given, _BELOW_ALL) if is_floored else given
        shape = fields[0].arrays[VALUE].shape
        x = {
            derivative: np.broadcast_to(
                Named(self.coordinate_dims, array).against(self.dims), shape
            )
            for derivative, array in coordinate.arrays.items()
        }
        across = [d for d in self.derivatives if d and self.key not in d]
        orders = sorted(
            {len(d) for d in self.derivatives if d not in across} | {min(len(across), 1)}
        )
        recipe = replace(self.recipe, orders=tuple(orders))
        dtype = np.float64 if across else self.dtype
        nodes = [field.arrays[VALUE] for field in fields]
        sums, tallies = along_columns(
            recipe, x[VALUE], nodes, self.axis, targets, dtype, self.threads
        )
        if recipe.outside == "error" and tallies[0].outside:
            raise self._outside_error(x[VALUE], given, start)
        if any(FILLED in own.arrays for own in values):
            tallies = self._fill(x, fields, targets, [own[0] for own in sums], tallies)
        results = []
        for field, by_order, tally in zip(fields, sums, tallies, strict=True):
            arrays = {
                (self.key,) * order: array for order, array in zip(orders, by_order, strict=True)
            }
            for derivative in across:
                arrays[derivative] = self._across(field, x, derivative, targets, arrays[self.key,])
            if tally.outside:
                tally = replace(tally, outside_along=frozenset([self.name]))
            tally += passed_on(field.tally, prod(shape), by_order[0].size)
            if self.is_per_point:
                arrays = {d: array.squeeze(self.axis) for d, array in arrays.items()}
            results.append(Values({d: arrays[d] for d in self.derivatives}, tally))
        return results

    def _midway(self, array: Array) -> Array:
        levels = np.moveaxis(array, self.axis, 0)
        return np.moveaxis((levels[:-1] + levels[1:]) / 2, 0, self.axis)

    def _fill(
        self,
        x: dict[Derivative, Array],
        fields: list[Values],
        targets: Floats,
        results: list[Array],
        tallies: list[Tally],
    ) -> list[Tally]:
        """Fill the missing `results` in place, from the filled columns; gives their new tallies.

        Those columns cannot serve for all, since a filled node would change the results beside it.
        """
        levels, *nodes = (own.get(FILLED, own[VALUE]) for own in (x, *(f.arrays for f in fields)))
        sums, _ = along_columns(
            self.recipe, levels, nodes, self.axis, targets, results[0].dtype, self.threads
        )
        counted = []
        for result, (filled,), tally in zip(results, sums, tallies, strict=True):
            is_filled = np.isnan(result) & ~np.isnan(filled)
            np.copyto(result, filled, where=is_filled)
            counted.append(passed_on(tally, 1, 1) + Tally(filled=int(np.count_nonzero(is_filled))))
        return counted

    def _across(
        self,
        field: Values,
        x: dict[Derivative, Array],
        derivative: Derivative,
        targets: Floats,
        vertical_slope: Array,
    ) -> Array:
        """A first derivative at constant x, from those along the sloping model levels.

        It is df/ds - df/dx dx/ds, where d/ds is taken along a level.
        """
        slopes = [field.arrays[derivative], *([x[derivative]] if derivative in x else [])]
        recipe = replace(self.recipe, orders=(0,), clip=None)
        sums, _ = along_columns(recipe, x[VALUE], slopes, self.axis, targets, float, self.threads)
        tilt = sums[1][0] if derivative in x else 0
        return sums[0][0] - vertical_slope * tilt

    def _outside_error(self, x: Array, targets: Floats, start: int) -> OutsidePoint:
        """The error for the target that lies farthest beyond its column."""
        ends = (f.reduce(x, self.axis, keepdims=True) for f in (np.fmin, np.fmax))
        low, high, target = np.broadcast_arrays(*ends, targets)
        excess = np.nan_to_num(np.maximum(low - target, target - high), nan=-np.inf)
        at = np.unravel_index(excess.argmax(), excess.shape)
        index = np.broadcast_to(np.arange(targets.size).reshape(targets.shape), excess.shape)[at]
        return OutsidePoint(
            f"{self.name} = {target[at]:.10g} is outside a column, which runs from {low[at]:.7g} "
            f"to {high[at]:.7g}; {self.remedy}",
            self.key,
            start + int(index),
        )
