"""The stages that take means and totals over new cells, and so keep the totals of the old ones.

A variable is first splined along any axes that are not to be conserved. `OverPolygons` then takes
it to another horizontal grid, if the two are not aligned. `OverAxes` comes last: it does the
field's own axes one after another, and finishes the results. Between these steps, `Values` holds
each cell's mean over its valid part, and under `COVER` that part's share of the cell.

A variable may be summed along some axes and averaged along others. A missing part then adds nothing
to a sum, and has no weight in a mean. So the cover by which its total is kept is the valid share
along the averaged axes alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, isqrt, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Mask, Points
from gridspline_cli.engine.overlaps.along_axis import VALUE_SECONDS, Span, new_means
from gridspline_cli.engine.overlaps.banded import BandedPass
from gridspline_cli.engine.overlaps.limits import Limits
from gridspline_cli.engine.overlaps.polygons import Overlaps
from gridspline_cli.engine.recipe import Clip, Tally
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import CallError
from gridspline_cli.planning.blocks import LEAST_NODES, Budget, RegionByDim, laid_out
from gridspline_cli.planning.cells import NewCells, RegionOverlaps
from gridspline_cli.planning.derivatives import COVER, VALUE
from gridspline_cli.planning.places import Places
from gridspline_cli.planning.plan import Piece, Values
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.stages.stage import Partition, Stage, finer, longest, side_by_side
from gridspline_cli.planning.tallies import passed_on
from gridspline_cli.polynomials.scheme import LINEAR

#: A cell whose cover falls short by less than this is whole: polygons leave slivers that small.
_WHOLE = 1e-6
#: A value between two passes takes this much: itself and its cover, before and after, in float64.
_VALUE_BYTES = 24
#: What an overlap takes while it is found; and its centroid, while that is located and summed at.
_OVERLAP_BYTES, _CENTROID_BYTES = 150, 250
#: So many fit beside the program itself, and smaller regions would only be slower.
_FEW_OVERLAPS = 1 << 18
#: A band takes about as long to make as the kernel takes over this many lines.
_FEW_LINES = 64
#: The most bands that are kept for the next time or level.
_KEPT_BANDS = 32
#: Half of a span with more cells than this still reads few that belong to its neighbours.
_DEEP = 64
_CENTROID = "centroid/"


class OverAxes(Stage):
    """The results of `inner`, over new cells along those of a source's own axes that have any."""

    def __init__(
        self, inner: Stage, source: Source, places: Places, dtype: np.dtype[Any], clip: Clip
    ) -> None:
        assert places.cells
        self.inner, self.source, self.cells = inner, source, places.cells
        self.overlaps = {d: self.cells.along(d) for d in source.cell_rules if d in places.on_axes}
        self.sizes = inner.sizes | {dim: along.count for dim, along in self.overlaps.items()}
        self.options, dims = places.query.options, list(self.sizes)
        self._bases = {source.dims[axis]: basis for axis, basis in source.bases.items()}
        self._areas = self.cells.true_areas(places.query, source)
        sums = {dim for dim, rule in source.cell_rules.items() if rule.is_sum}
        self._starts_with_sums = not sums <= set(self.overlaps)
        is_mixed = 0 < len(sums) < len(source.cell_rules)
        self._finish = _Finish(dtype, clip, self.options.least_cover, self.options.cover, is_mixed)

        def turn(dim: str) -> tuple[bool, bool, int]:
            # Sums come last. Coarsening comes before refining, and the last axis, which must be
            # transposed, is done while the arrays are small.
            grows = self.sizes[dim] > self.overlaps[dim].old_counts[0]
            is_sum = source.cell_rules[dim].is_sum
            return is_sum, grows, -dims.index(dim) if grows else dims.index(dim)

        self._order = sorted(self.overlaps, key=turn)
        shrinking = prod(min(self.sizes[d] / self._depth(d, self.sizes[d]), 1) for d in self._order)
        self.room = max(int(inner.room * shrinking), 1)
        self._work = prod(self.sizes.values()) + prod(inner.sizes.values())
        self._bands: dict[tuple[str, int, int], BandedPass] = {}

    def partition(self) -> Partition:
        """The inner partition, with spans of new cells, and finer to make room for the old ones."""
        partition, most = self.inner.partition(), self.inner.room // _VALUE_BYTES
        if not self.overlaps:
            return partition
        lengths = {}
        for dim, along in self.overlaps.items():
            extent = max(longest(partition[dim]), LEAST_NODES)
            fitting = min(extent * along.count // along.old_counts[0], 4 * extent)
            lengths[dim] = along.count if len(partition[dim]) == 1 else max(fitting, 1)
        limit = max(most, Budget.within(self.options.memory_bytes).block // 8)
        while True:
            depths = {dim: self._depth(dim, length) for dim, length in lengths.items()}
            halvable = [d for d in depths if self._depth(d, -(-lengths[d] // 2)) < depths[d]]
            if (depth := prod(depths.values())) <= limit or not halvable:
                break
            # The first axes are cut first, which leaves long runs to read and to write.
            deep = (dim for dim in self.sizes if dim in halvable and depths[dim] > _DEEP)
            dim = next(deep, max(halvable, key=depths.__getitem__))
            lengths[dim] = -(-lengths[dim] // 2)
        _check_fit(depth, _VALUE_BYTES, self.options.memory_bytes)
        partition |= {dim: ranges(self.sizes[dim], length) for dim, length in lengths.items()}
        return finer(partition, [dim for dim in self.sizes if dim not in lengths], most // depth)

    def piece(self, region: RegionByDim) -> Piece:
        dims, rules = list(self.sizes), self.source.cell_rules
        passes = []
        for dim in self._order:
            basis = self._bases[dim]
            scheme = basis.scheme if rules[dim].is_smooth else LINEAR
            span = self.overlaps[dim].span(region[dim], scheme, basis.guarded)
            passes.append(
                _AxisPass(
                    dims.index(dim),
                    dim,
                    span,
                    rules[dim].is_sum,
                    self._band(dim, region[dim], span),
                )
            )
        old = {dim: [region[dim]] for dim in dims} | {one.name: one.span.sources for one in passes}
        weights = None
        if areas := self._areas:
            rows, columns = (old[dim] for dim in areas.dims)
            weights = np.block([[areas(y, x) for x in columns] for y in rows])
            weights = laid_out(weights, areas.dims, dims)
        step = partial(
            _over_axes, passes, weights, self._starts_with_sums, self._finish, self._work
        )
        return replace(side_by_side(old, self.inner.piece).then(step), region=region)

    def _band(self, dim: str, new: slice, span: Span) -> BandedPass | None:
        """A span's matrix, if enough lines share it."""
        if self._work < _FEW_LINES * 2 * self.sizes[dim] or not len(span.arrays.members):
            return None
        if (key := (dim, new.start, new.stop)) not in self._bands:
            if len(self._bands) >= _KEPT_BANDS:
                self._bands.clear()
            self._bands[key] = BandedPass(span.arrays, self._work)
        return self._bands[key]

    def _depth(self, dim: str, length: int) -> int:
        """The most cells, old or new, that a span of this many new ones holds along an axis."""
        along, size = self.overlaps[dim], self.inner.sizes[dim]
        in_all, under_one = along.old_counts
        old = min(in_all, length * under_one) + self._bases[dim].scheme.q
        return max(min(old, size), length)


def _check_fit(old_cells: float, cell_bytes: float, memory: int) -> None:
    """Refuse a new cell whose old ones cannot be held at once."""
    if old_cells * cell_bytes > max(memory, 1 << 27):
        raise CallError(
            f"one new cell holds {old_cells:,.0f} old ones, which is too many for this --memory; "
            f"give --memory {ceil(old_cells * cell_bytes / 1e9)}GB"
        )


class _AxisPass(NamedTuple):
    axis: int
    name: str
    span: Span
    is_sum: bool
    band: BandedPass | None

    def spread(self, sizes: Array, rank: int) -> Array:
        """One number for each cell of this axis, laid along it."""
        return sizes.reshape(-1, *[1] * (rank - self.axis - 1))


def _over_axes(
    passes: list[_AxisPass],
    weights: Floats | None,
    starts_with_sums: bool,
    finish: "_Finish",
    work: int,
    given: list[Values],
) -> list[Values]:
    """Make the passes. `weights` turn sizes along the axes into true areas, where those differ.

    `starts_with_sums` says that the values are sums over polygons. `work` counts the old and new
    values of the whole job.
    """
    ((arrays, tally),) = given
    values, cover, limits = arrays[VALUE], arrays.get(COVER), Limits.of(finish.clip)
    rank, before = values.ndim, values.size
    tally += _past_bounds(values, limits)
    # The `cover` is the valid share along averaged axes, and `share` that of the whole cell.
    cover, share = (None, cover) if starts_with_sums else (cover, None)
    if weights is not None:
        cover = np.broadcast_to(weights, values.shape)
    has_holes = cover is not None or not np.isfinite(values.sum())
    for one in (one for one in passes if not one.is_sum):
        dtype = finish.dtype if one is passes[-1] else np.float64
        found = (
            None if has_holes or not one.band else one.band.means(values, one.axis, limits, dtype)
        )
        if found is None:
            handover.expect(work * VALUE_SECONDS)
            found, cover = new_means(
                one.span.arrays, values, cover, one.axis, limits, dtype, has_holes
            )
        values = found
        if weights is not None and weights.shape[one.axis] > 1:
            weights = _plain_means(one, weights)
    if weights is not None and cover is not None:
        with np.errstate(all="ignore"):
            cover = np.nan_to_num(cover / weights)
    summed = None
    if sums := [one for one in passes if one.is_sum]:
        handover.expect(work * VALUE_SECONDS)
        values, cover, summed = _over_summed_axes(sums, values, cover, limits, has_holes)
    share = _product(cover, summed) if share is None else _mean_shares(passes, share)

    tally, inside = passed_on(tally, before, values.size), values.size
    for one in passes:
        on_grid = one.span.covered_sizes / one.span.new_sizes
        inside = inside // len(on_grid) * int(np.count_nonzero(on_grid))
        if not on_grid.all():
            tally += Tally(outside_along=frozenset([one.name]))
        if np.abs(on_grid[on_grid > 0] - 1).max(initial=0) > 1e-13:
            share = _product(share, one.spread(on_grid, rank))
            if finish.is_mixed and not one.is_sum:
                cover = _product(cover, one.spread(on_grid, rank))
    tally = replace(tally, outside=values.size - inside + tally.outside * inside // values.size)
    return [finish(values, share, cover if finish.is_mixed else share, tally)]


def _product(first: Floats | None, second: Floats | None) -> Floats | None:
    """Of two shares, either of which is None if it is 1 everywhere."""
    return second if first is None else first if second is None else first * second


def _over_summed_axes(
    passes: list[_AxisPass], amounts: Array, cover: Floats | None, limits: Limits, has_holes: bool
) -> tuple[Array, Floats | None, Floats | None]:
    """Amounts per new cell: the mean density over the valid part, times the size of that part.

    If the amounts are means along other axes, they have a `cover` there, and count by it. The other
    two results are the new cover, and the valid share along the summed axes.
    """
    rank, values, valid = amounts.ndim, amounts if cover is None else amounts * cover, None
    for one in passes:
        values = values / one.spread(one.span.old_sizes, rank)
    for one in passes:
        values, valid = new_means(
            one.span.arrays, values, valid, one.axis, limits, float, has_holes
        )
    for one in passes:
        values *= one.spread(one.span.covered_sizes, rank)
    if valid is not None:
        values *= valid
        if cover is not None:
            cover = _mean_shares(passes, cover) / np.where(valid > 0, valid, 1)
            values /= np.where(valid > 0, cover, 1)
    return values, cover, valid


def _mean_shares(passes: list[_AxisPass], shares: Floats) -> Floats:
    for one in passes:
        shares = np.nan_to_num(_plain_means(one, shares))
    return shares


def _plain_means(one: _AxisPass, array: Floats) -> Floats:
    flat = one.span.arrays._replace(weights=one.span.arrays.weights[:0])
    return new_means(flat, array, None, one.axis, Limits(), np.float64, False)[0]


def _past_bounds(values: Array, limits: Limits) -> Tally:
    if not limits.is_range:
        return Tally()
    return Tally(past_bounds=int(((values < limits.low) | (values > limits.high)).any()))


@dataclass(frozen=True)
class _Finish:
    """Applies --clip and --min-cover to the new cells, and counts those that are not whole."""

    dtype: np.dtype[Any]
    clip: Clip
    least_cover: float
    keeps_cover: bool
    #: Whether some axes are summed and others averaged.
    is_mixed: bool

    def __call__(
        self, values: Array, share: Floats | None, cover: Floats | None, tally: Tally
    ) -> Values:
        """`share` is the valid part of each cell, and `cover` is what its total is kept by."""
        values = values.astype(self.dtype, copy=False)
        if isinstance(self.clip, tuple):  # beyond rounding, only if old cells were past it
            np.clip(values, *self.clip, out=values)
        if share is not None:
            share = np.broadcast_to(share, values.shape)
            if self.least_cover:
                values[share < self.least_cover - _WHOLE] = np.nan
            tally += Tally(partial=int(np.count_nonzero((share < 1 - _WHOLE) & ~np.isnan(values))))
        arrays = {VALUE: values}
        if self.keeps_cover:
            arrays[COVER] = np.where(np.isnan(values), 0, 1 if cover is None else cover)
            arrays[COVER] = arrays[COVER].astype(self.dtype, copy=False)
        return Values(arrays, tally)


# --- From one horizontal grid to another that is not aligned with it


class OverPolygons(Stage):
    """The results of `inner`, which has the source's horizontal grid, over the new grid's cells.

    An overlap's deviation comes from the source's own spline at the overlap's centroid.
    `splines_at` makes the stage that sums a source at some places.
    """

    def __init__(
        self,
        inner: Stage,
        source: Source,
        places: Places,
        clip: Clip,
        splines_at: Callable[[Places, Source], Stage],
    ) -> None:
        assert places.cells
        self.inner, self.source, self.places, self.cells = inner, source, places, places.cells
        self.dims, self._splines_at = self.cells.old_dims(source), splines_at
        self.rule, self.limits = source.cell_rules[self.dims[0]], Limits.of(clip)
        self.carried = {dim: size for dim, size in inner.sizes.items() if dim not in self.dims}
        self.sizes = self.carried | places.point_sizes
        self.memory = places.query.options.memory_bytes
        self._last: tuple[RegionOverlaps, Stage | None] | None = None

    @cached_property
    def room(self) -> int:  # type: ignore[override]
        return max(int(Budget.within(self.memory).results / self._overlaps_a_cell), 1)

    def partition(self) -> Partition:
        """The new grid in squares whose overlaps fit in memory, and then the other axes."""
        rows, columns = self.places.point_sizes.values()
        # Of the (across + 1)² overlaps in a new cell, those along its sides split their old cells.
        across = sqrt(max(self.cells.size_ratio(self.source), 1))
        split = 4 * across / (across + 1) ** 2 if self.rule.is_smooth else 0
        overlap_bytes, each = _OVERLAP_BYTES + split * _CENTROID_BYTES, self._overlaps_a_cell
        fitting = rows * columns
        if fitting * each > max(self.memory / overlap_bytes, _FEW_OVERLAPS):
            each = max(each, self.cells.overlaps_a_cell(self.source))
            _check_fit(each, overlap_bytes, self.memory)
            most = max(self.memory / overlap_bytes / 2, _FEW_OVERLAPS)  # two are under way at once
            fitting = max(int(most / each), 1)
        width = columns if fitting >= columns * min(rows, columns // 4) else isqrt(fitting)
        height = min(max(fitting // width, 1), rows)
        spans = ranges(rows, height), ranges(columns, width)
        inner = self.inner.partition()
        partition = dict(zip(self.places.point_sizes, spans, strict=True))
        partition |= {dim: inner[dim] for dim in self.carried}
        if self.rule.is_smooth and self.carried and not self.source.is_lazy:
            # Each span finds the centroids' weights again, so it takes all the slices that fit.
            last = max(self.carried, key=lambda dim: len(partition[dim]))
            partition[last] = [slice(0, self.carried[last])]
        # A slice has a value for each overlap, and a value and a cover for each new cell.
        slices = Budget.within(self.memory).results / (8 * (each + 2) * height * width)
        return finer(partition, list(self.carried), int(slices))

    def piece(self, region: RegionByDim) -> Piece:
        source, places = self.source, self.places
        if "error" in (c.axis.outside for c in source.coordinates.values()):
            places.placed(source.along(self.dims), region)  # it refuses a new node that is outside
        found = self.cells.overlaps(source, *(region[dim] for dim in places.point_sizes))
        if self._last is None or self._last[0] is not found:
            self._last = found, self._spline_stage(found)
        carried = {dim: region[dim] for dim in self.carried}
        pieces = [
            self.inner.piece(carried | dict(zip(self.dims, found.overlaps.source, strict=True)))
        ]
        if splines := self._last[1]:
            pieces += [splines.piece(carried | {_CENTROID: slice(0, splines.sizes[_CENTROID])})]
        step = _PolygonMeans(
            found.overlaps,
            [list(self.inner.sizes).index(dim) for dim in self.dims],
            self.limits,
            self.cells.sizes_at_centroids(source, found) if self.rule.is_sum else None,
            "/".join(self.cells.names),
        )
        return Piece.together(region, pieces).then(step)

    @cached_property
    def _overlaps_a_cell(self) -> float:
        """The mean over all the new cells, of which many may lie off the old grid."""
        cells, source = self.cells, self.source
        covered = prod(self.inner.sizes[dim] for dim in self.dims) / cells.size_ratio(source)
        each = cells.overlaps_a_cell(source)
        return min(each, 1 + each * covered / prod(self.places.point_sizes.values()))

    def _spline_stage(self, found: RegionOverlaps) -> Stage | None:
        if not found.count:
            return None
        later = set(self.source.cell_rules) - set(self.dims)
        source = self.source.along(set(self.source.summed_dims) - later)
        source = replace(source, cell_rules={}, missing="narrow", is_data=False)
        if self.rule.is_sum:
            source = source.divided_by(self.cells.old_sizes(self.source))
        return self._splines_at(_Centroids(self.places, self.cells, source, found), source)


class _Centroids(Places):
    """The centroids of a region's overlaps, as a list of points. None is ever refused."""

    def __init__(
        self, places: Places, cells: NewCells, source: Source, found: RegionOverlaps
    ) -> None:
        super().__init__(places.query, {}, {_CENTROID: found.count}, lambda _: {}, places.within)
        self.on_axes = places.on_axes
        self._on_grid, self._steps = cells.placed(places.query, source, found)

    def placed(
        self, source: Source, region: RegionByDim
    ) -> tuple[Points, Array | None, dict[str, Mask]]:
        return tuple(self._on_grid[dim] for dim in source.summed_dims), self._steps, {}


@dataclass(frozen=True, eq=False)
class _PolygonMeans:
    """Makes a region's means from the old cells' values and, if given, the splines after them."""

    overlaps: Overlaps
    #: The old grid's two axes in its values.
    axes: list[int]
    limits: Limits
    #: For amounts per cell, whose spline is one of densities: the size of each centroid's cell.
    sizes: Floats | None
    coordinates: str

    def __call__(self, given: list[Values]) -> list[Values]:
        (old, tally), *others = given
        maps = np.moveaxis(old[VALUE], self.axes, (-2, -1))
        carried, count = maps.shape[:-2], prod(maps.shape[:-2])
        splines = others[0].arrays[VALUE].reshape(count, -1) if others else None
        if splines is not None and self.sizes is not None:
            splines *= self.sizes
        maps = maps.reshape(count, *maps.shape[-2:])
        found = self.overlaps.means(maps, splines, self.limits, self.sizes is not None)
        values, cover = (array.reshape(*carried, *array.shape[1:]) for array in found)
        if self.limits.is_range:  # or the next stage would take their rounding for bad input
            np.clip(values, self.limits.low, self.limits.high, out=values)
        tally = replace(passed_on(tally, maps.size, values.size), outside=0)
        if outside := self.overlaps.uncovered * count:
            tally += Tally(outside=outside, outside_along=frozenset([self.coordinates]))
        return [Values({VALUE: values, COVER: cover}, tally + _past_bounds(maps, self.limits))]
