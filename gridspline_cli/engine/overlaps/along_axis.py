"""Means over new cells along one axis.

The running sum of the old cells' integrals is known at their edges. Its grid spline is smooth, and
the spline's difference across an overlap is that overlap's integral. Written out, this is a local
sum over q - 1 cells, so the running sum itself, which would lose digits, is never formed.

Along latitude the spline is one in degrees, and sizes are differences of sines. At a pole they
vanish, and one-sided windows would magnify noise 300 times. So there the running sum is mirrored.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine import handover, tables
from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.overlaps.limits import Limits
from gridspline_cli.engine.threads import ranges
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, Scheme

#: A guarded deviation is at most this part of the largest difference from the cell's mean in its
#: stencil. Inside an even axis the quintic's weights come to 0.75, so this bites only at the ends
#: and in cells that are much wider than their neighbours. It keeps noise within 7 on two axes.
STEEPEST = 0.8
#: What the kernel saves on each old and new value, as measured with the default scheme.
VALUE_SECONDS = 2e-8
#: The numbers that NumPy works on at once; its temporaries are ten times as many.
_BATCH_NUMBERS = 1 << 17
#: The overlaps whose weights are kept for other slices and variables: about 30 MB.
_KEPT_OVERLAPS = 1 << 17


@dataclass(frozen=True, eq=False)
class AxisCells:
    """The old cells of an axis: the intervals between ascending `edges`."""

    edges: Floats
    #: For each interval, the index at which a field stores it, or -1 if it is a gap between cells.
    stored: Indices
    #: New cells that lie this far apart are at the same place: a period, or a turn of longitude.
    turn: float | None = None
    is_periodic: bool = False
    is_latitude: bool = False
    #: A new edge this near an old one was meant to be on it.
    slack: float = 0.0

    def sizes(self, low: Floats, high: Floats) -> Floats:
        """The sizes of intervals. Along latitude they are in proportion to true areas."""
        if not self.is_latitude:
            return high - low
        return 2 * np.cos(np.radians(low + high) / 2) * np.sin(np.radians(high - low) / 2)

    def stored_sizes(self, count: int) -> Floats:
        """The size of the cell at each of a field's `count` indices, or NaN where none is used."""
        sizes, is_cell = np.full(count, np.nan), self.stored >= 0
        sizes[self.stored[is_cell]] = self.sizes(self.edges[:-1], self.edges[1:])[is_cell]
        return sizes

    def extended(self, count: int) -> tuple[Floats, Indices, Floats, int]:
        """The edges, stored indices and sizes, with up to `count` more cells past a seam or pole.

        The last result is how many come before the first. A mirrored cell's size is negative.
        """
        edges, cells = self.edges, len(self.stored)
        if self.is_periodic:
            turns, index = np.divmod(np.arange(-count, cells + count + 1), cells)
            edges, index, lead = edges[index] + turns * (edges[-1] - edges[0]), index[:-1], count
        else:
            lead, trail = (
                min(count, cells) if self.is_latitude and abs(end) == 90 else 0
                for end in edges[[0, -1]]
            )
            edges = np.pad(edges, (lead, trail), "reflect", reflect_type="odd")
            index = np.pad(np.arange(cells), (lead, trail), "symmetric")
        return edges, self.stored[index], self.sizes(edges[:-1], edges[1:]), lead


class Pass(NamedTuple):
    """What takes a block's old cells to some new ones along an axis. Indices count in the block."""

    #: For each old cell in use: its index, and those of its two neighbours, as `[cell, 2]`.
    own: Indices
    neighbours: Indices
    #: Where each cell's overlaps begin, and where the last ones end; and each overlap's cell.
    firsts: Indices
    cell_of: Indices
    #: Each cell's stencil, `[tier, cell, k]`. The weights, `[tier, overlap, k]`, apply to the
    #: stencil's differences from the cell's own mean, and are NaN where it meets a gap.
    entries: Indices
    weights: Floats
    #: The overlaps of each new cell, and their sizes, as the rows of a sparse matrix.
    starts: Indices
    members: Indices
    sizes: Floats
    #: `STEEPEST`, or infinity for a scheme that is not guarded.
    steepest: float


class Span(NamedTuple):
    """Some consecutive new cells: their `Pass`, and the sizes that go with it."""

    #: The stored indices that the block must hold, side by side. Across a seam there are two runs.
    sources: list[slice]
    arrays: Pass
    #: Of each entry of the block; of the part of each new cell that old ones cover; of all of it.
    old_sizes: Floats
    covered_sizes: Floats
    new_sizes: Floats


class AxisOverlaps:
    """The old `cells` of an axis, cut by new ones whose `bounds` are `[cell, 2]`, in any order.

    Old cells are cut at every new edge, and a new cell is the overlaps between its own two. So new
    cells may leave gaps, overlap each other or repeat at a seam, and each is still a true mean.
    """

    def __init__(self, cells: AxisCells, bounds: Floats) -> None:
        self.cells, self.count = cells, len(bounds)
        low, high = np.sort(bounds, axis=1).T
        self._new_sizes = cells.sizes(low, high)
        # A new cell that crosses a seam has a segment on each side of it.
        first, last, owner = cells.edges[0], cells.edges[-1], np.arange(len(bounds))
        if cells.turn:
            shift = cells.turn * np.floor((low - first) / cells.turn)
            turns = np.ceil((high - shift - first) / cells.turn).astype(np.int64).clip(1)
            owner = owner.repeat(turns)
            shift = shift[owner] + cells.turn * _counts_within(turns)
            low, high = low[owner] - shift, high[owner] - shift
        self._owner = owner
        self._low, self._high = (self._snapped(x.clip(first, last)) for x in (low, high))
        self._cuts = np.unique(np.concatenate([cells.edges, self._low, self._high]))
        self._cuts_at_edges = np.searchsorted(self._cuts, cells.edges)
        self._extended: dict[int, tuple[Floats, Indices, Floats, int]] = {}
        self._spans: dict[object, Span] = {}

    @cached_property
    def old_counts(self) -> tuple[int, int]:
        """How many old cells lie under all the new ones, and the most that lie under one."""
        edges = self.cells.edges
        first, last = np.searchsorted(edges, self._low, "right"), np.searchsorted(edges, self._high)
        each = np.bincount(self._owner, (last - first + 1).clip(0))
        return int(max(last.max() - first.min() + 1, 1)), int(max(each.max(), 1))

    def span(self, new: slice, scheme: Scheme, guarded: bool) -> Span:
        """What gives some of the new cells. Under the linear scheme there are no deviations."""
        if (key := (new.start, new.stop, scheme, guarded)) not in self._spans:
            if sum(len(span.arrays.cell_of) for span in self._spans.values()) > _KEPT_OVERLAPS:
                self._spans.clear()
            self._spans[key] = self._span(new, scheme, guarded)
        return self._spans[key]

    def _span(self, new: slice, scheme: Scheme, guarded: bool) -> Span:
        cells, cuts = self.cells, self._cuts
        segments = slice(*np.searchsorted(self._owner, [new.start, new.stop]))
        begin, end = (np.searchsorted(cuts, x[segments]) for x in (self._low, self._high))
        used = begin.repeat(end - begin) + _counts_within(end - begin)
        owner = self._owner[segments].repeat(end - begin) - new.start
        interval = np.searchsorted(self._cuts_at_edges, used, "right") - 1
        used, owner, interval = (x[cells.stored[interval] >= 0] for x in (used, owner, interval))

        # Every overlap of an old cell that is in use counts, whichever new cell it belongs to.
        old, member_cell = np.unique(interval, return_inverse=True)
        counts = self._cuts_at_edges[old + 1] - self._cuts_at_edges[old]
        firsts, cell_of = np.append(0, counts.cumsum()), np.arange(len(old)).repeat(counts)
        overlaps = self._cuts_at_edges[old][cell_of] + _counts_within(counts)
        members = firsts[member_cell] + used - self._cuts_at_edges[interval]
        low, high = cuts[overlaps], cuts[overlaps + 1]
        sizes = cells.sizes(low, high)

        if scheme.q not in self._extended:
            self._extended[scheme.q] = cells.extended(scheme.q // 2)
        _, stored, old_sizes, lead = extended = self._extended[scheme.q]
        own = cells.stored[old]
        neighbours = stored[(lead + old[:, None] + [-1, 1]).clip(0, len(stored) - 1)]
        tiers = [] if scheme == LINEAR else [scheme] if scheme.q <= CUBIC.q else [scheme, CUBIC]
        entries = np.full((len(tiers), len(old), scheme.q - 1), own[:, None])
        weights = np.zeros((len(tiers), len(overlaps), scheme.q - 1))
        for tier, narrower in enumerate(tiers if len(old) else ()):
            stencil, found = _deviation_weights(narrower, extended, old, cell_of, low, high)
            found /= sizes[:, None]
            # They sum to zero already, but only to the rounding of the spline's coefficients.
            totals = np.add.reduceat(found * sizes[:, None], firsts[:-1])
            found -= (totals / np.add.reduceat(sizes, firsts[:-1])[:, None])[cell_of]
            found[stencil.min(axis=1)[cell_of] < 0] = np.nan
            entries[tier, :, : stencil.shape[1]] = np.where(stencil < 0, own[:, None], stencil)
            weights[tier, :, : stencil.shape[1]] = found
        neighbours = np.where((neighbours < 0) | (not tiers), own[:, None], neighbours)

        sources = _runs(np.concatenate([own, neighbours.ravel(), entries.ravel()]))
        held = np.r_[tuple(sources)]
        own, neighbours, entries = (np.searchsorted(held, x) for x in (own, neighbours, entries))
        block_sizes, is_read = np.ones(len(held)), np.isin(stored, held)
        block_sizes[np.searchsorted(held, stored[is_read])] = np.abs(old_sizes[is_read])
        count = new.stop - new.start
        arrays = Pass(
            *(own, neighbours, firsts, cell_of, entries, weights),
            *(np.searchsorted(owner, np.arange(count + 1)), members, sizes[members]),
            STEEPEST if guarded else np.inf,
        )
        covered = np.bincount(owner, sizes[members], count).astype(np.float64)
        return Span(sources, arrays, block_sizes, covered, self._new_sizes[new])

    def _snapped(self, x: Floats) -> Floats:
        edges = self.cells.edges
        nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, x)]
        return np.where(np.abs(x - nearest) <= self.cells.slack, nearest, x)


def _runs(indices: Indices) -> list[slice]:
    """One span that holds these indices; or two, if that leaves out most of the one.

    >>> _runs(np.array([98, 99, 0, 2]))
    [slice(0, 3, None), slice(98, 100, None)]
    """
    used = np.unique(indices).tolist() or [0]
    gaps, start, stop = np.diff(used), used[0], used[-1] + 1
    if 2 * (gaps.max(initial=1) - 1) <= stop - start:
        return [slice(start, stop)]
    widest = gaps.argmax()
    return [slice(start, used[widest] + 1), slice(used[widest + 1], stop)]


def _counts_within(counts: Indices) -> Indices:
    """0, 1, .. up to each count in turn.

    >>> _counts_within(np.array([2, 0, 3]))
    array([0, 1, 0, 1, 2])
    """
    return np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)


def _deviation_weights(
    scheme: Scheme,
    extended: tuple[Floats, Indices, Floats, int],
    old: Indices,
    cell_of: Indices,
    low: Floats,
    high: Floats,
) -> tuple[Indices, Floats]:
    """The stencils of the `old` cells, and what each entry adds to each overlap's integral.

    An overlap runs from `low` to `high` in the cell `old[cell_of]`.
    """
    edges, stored, sizes, lead = extended
    cell = old + lead
    table = np.concatenate(
        [tables.grid_table(scheme, edges, None, cell[some], 0) for some in ranges(len(old), 4096)]
    )
    first = tables.first_node(cell, scheme.q, len(edges), periodic=False)
    stencil = first[:, None] + np.arange(table.shape[2] - 1)
    # A cell's integral is part of the running sum at every later edge.
    table = table[..., :0:-1].cumsum(axis=2)[..., ::-1] * sizes[stencil][:, None]
    left, width = edges[cell][cell_of], (edges[cell + 1] - edges[cell])[cell_of]
    a, b = ((x - left) / width - 0.5 for x in (low, high))
    # (b^p - a^p) / (b - a), built up so that a thin overlap loses no digits.
    weights, slope = np.zeros((len(low), stencil.shape[1])), np.zeros(len(low))
    for power in range(1, scheme.n + 1):
        slope = slope * a + b ** (power - 1)
        weights += table[cell_of, power] * slope[:, None]
    return stored[stencil], weights * ((high - low) / width)[:, None]


def new_means(
    arrays: Pass,
    values: Array,
    cover: Floats | None,
    axis: int,
    limits: Limits,
    dtype: DTypeLike,
    wants_cover: bool,
) -> tuple[Array, Floats | None]:
    """The means over the new cells along one axis of `values`, and their cover if it is wanted.

    A cell's *cover* is the share of it that is valid, and its mean is over that share alone. With
    no `cover` given it is 1, or 0 where a value is not finite. That of a new cell leaves out any
    part that lies beyond the old ones, so it is exactly 1 where there is no hole.
    """
    shape = (*values.shape[:axis], len(arrays.starts) - 1, *values.shape[axis + 1 :])
    out, new_cover = np.empty(shape, dtype), np.empty(shape) if wants_cover else None

    def loader() -> Any:
        from gridspline_cli.engine.kernels.overlaps import means_along_axis

        return means_along_axis(values.dtype, out.dtype)

    def lines(array: Array | None) -> Any:
        if array is None:
            return None
        return np.ascontiguousarray(array).reshape(prod(shape[:axis]), -1, prod(shape[axis + 1 :]))

    if out.size:
        seconds = (values.size + out.size) * VALUE_SECONDS
        fill = handover.load("cells along an axis", seconds, loader) or _with_numpy
        fill(arrays, limits, *map(lines, (values, cover, out, new_cover)))
    return out, new_cover


def _with_numpy(
    arrays: Pass, limits: Limits, values: Array, cover: Any, out: Array, new_cover: Any
) -> None:
    """Fill `out` and any `new_cover`. All are `[outer, cell, inner]`."""
    lengths = len(arrays.members), len(arrays.cell_of), out.shape[1], values.shape[1]
    most, is_met = max(_BATCH_NUMBERS // max(lengths), 1), np.diff(arrays.starts) > 0

    def integrals(overlaps: Floats) -> Floats:
        """Over each new cell. SciPy's sparse product would take longer to import than to run."""
        terms = overlaps[arrays.members] * arrays.sizes[:, None]
        sums = np.zeros((len(is_met), overlaps.shape[1]))
        sums[is_met] = np.add.reduceat(terms, arrays.starts[:-1][is_met])
        return sums

    whole = integrals(np.ones((len(arrays.cell_of), 1)))
    for outer in ranges(len(out), max(most // out.shape[2], 1)):
        for inner in ranges(out.shape[2], most):
            part = partial(_lines, outer, inner)
            nodes = part(values).astype(np.float64)
            nodes = nodes.reshape(len(nodes), -1)
            nodes[~np.isfinite(nodes)] = np.nan
            share = 1.0 if cover is None else part(cover).reshape(nodes.shape)
            share = np.where(np.isnan(nodes), 0, share)[arrays.own[arrays.cell_of]]
            with np.errstate(all="ignore"):
                overlaps = np.where(share > 0, _overlap_values(arrays, limits, nodes), 0)
                valid = integrals(share)
                part(out)[...] = (integrals(overlaps * share) / valid).reshape(part(out).shape)
                if new_cover is not None:
                    part(new_cover)[...] = np.nan_to_num(valid / whole).reshape(part(out).shape)


def _lines(outer: slice, inner: slice, array: Array) -> Array:
    return array[outer, :, inner].swapaxes(0, 1)


def _overlap_values(arrays: Pass, limits: Limits, nodes: Floats) -> Floats:
    """The value of each overlap, as `[overlap, line]`. It is the array form of `limits`."""
    own, cell_of = nodes[arrays.own], arrays.cell_of
    if not arrays.weights.size:
        return own[cell_of]
    deviations = np.full((len(cell_of), nodes.shape[1]), np.nan)
    largest = np.fmax.reduce(np.abs(nodes[arrays.entries[0].T] - own))
    for entries, weights in zip(arrays.entries, arrays.weights, strict=True):
        if (lacking := np.isnan(deviations)).any():
            steps = nodes[entries.T] - own
            found = sum(
                w[:, None] * step[cell_of] for w, step in zip(weights.T, steps, strict=True)
            )
            np.copyto(deviations, found, where=lacking)
    deviations[np.isnan(deviations)] = 0
    low, high = (f(own, f(*nodes[arrays.neighbours.T])) for f in (np.fmin, np.fmax))
    if not limits.by_neighbours:
        low, high = np.maximum(limits.low, np.where(low >= 0, 0, -np.inf)), np.array(limits.high)
    low, high, steepest = np.minimum(low, own), np.maximum(high, own), arrays.steepest * largest
    below, above = np.fmax(low - own, -steepest), np.fmin(high - own, steepest)
    lowest, highest = (f.reduceat(deviations, arrays.firsts[:-1]) for f in (np.minimum, np.maximum))
    factor = np.minimum(
        np.where(lowest < below, below / lowest, 1), np.where(highest > above, above / highest, 1)
    )
    return np.clip(own[cell_of] + factor[cell_of] * deviations, low[cell_of], high[cell_of])
