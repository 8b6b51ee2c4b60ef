"""A pass along an axis as one banded matrix, for blocks in which no hole or bound bites.

The means are then linear in the old values, so the passes of plain resampling can make them. That
is several times as fast as `along_axis.new_means`, and gives its results to rounding.
"""

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine.arrays import RESULT_TYPES, Array, Floats, Indices, Mask, aligned
from gridspline_cli.engine.grids import Passes, PassInput
from gridspline_cli.engine.overlaps.along_axis import Pass, new_means
from gridspline_cli.engine.overlaps.limits import Limits
from gridspline_cli.engine.transfer import Transfer, taken, target_stencils

#: A routine is compiled for each width. A new cell that is wider holds few old ones that are split.
_WIDEST = 32


class BandedPass:
    """The matrix of a `Pass`, for a job that has `work` old and new values in all.

    Some new cells are *exceptions*, and are still made by the pass: those beside a gap, and those
    whose weights are so large that `Pass.steepest` may bite, as at an end or a pole.
    """

    def __init__(self, arrays: Pass, work: int = 0) -> None:
        self._work = work
        count, own = len(arrays.starts) - 1, arrays.own[arrays.cell_of, None]
        new = np.arange(count).repeat(np.diff(arrays.starts))
        entries, weights = own, np.zeros(own.shape)
        if arrays.weights.size:
            entries = arrays.entries[0, arrays.cell_of]
            weights = np.where(entries == own, 0 * arrays.weights[0], arrays.weights[0])
        reach = np.abs(weights).sum(axis=1)
        is_steep = np.bincount(arrays.cell_of, ~(reach <= arrays.steepest))[arrays.cell_of] > 0
        is_exception = np.bincount(new, is_steep[arrays.members], count) > 0
        #: No other deviation is more than this part of the range of the old values.
        self._reach = float(reach[~is_steep].max(initial=0))
        self._exceptions = np.flatnonzero(is_exception)
        self._their_entries, self._their_pass = _only(arrays, is_exception, new)

        shares = (arrays.sizes / np.bincount(new, arrays.sizes)[new])[:, None]
        weights = np.c_[1 - weights.sum(axis=1), weights][arrays.members] * shares
        self._transfer = _summed(new, np.c_[own, entries][arrays.members], weights, count)

    def means(self, values: Array, axis: int, limits: Limits, dtype: DTypeLike) -> Array | None:
        """The means along an axis of finite `values`. None if the band cannot serve."""
        transfer, before = self._transfer, (slice(None),) * axis
        if transfer is None or values.dtype not in RESULT_TYPES or self._may_bite(values, limits):
            return None
        out = aligned(
            (*values.shape[:axis], len(transfer.weights), *values.shape[axis + 1 :]), dtype
        )
        nodes = np.require(taken(values, (*before, transfer.source)), None, ["C", "A"])
        Passes(out, transfer.width, self._work).fill(PassInput(nodes, {axis: transfer}), out)
        if len(self._exceptions):
            nodes = values.take(self._their_entries, axis)
            found, _ = new_means(self._their_pass, nodes, None, axis, limits, dtype, False)
            out.swapaxes(0, axis)[self._exceptions] = found.swapaxes(0, axis)
        return out

    def _may_bite(self, values: Array, limits: Limits) -> bool:
        if not self._reach:
            return False
        least, greatest = float(values.min()), float(values.max())
        margin = self._reach * (greatest - least)
        low = limits.low if greatest < 0 else max(limits.low, 0)
        return limits.by_neighbours or least - margin < low or greatest + margin > limits.high


def _summed(rows: Indices, entries: Indices, weights: Floats, count: int) -> Transfer | None:
    """The matrix whose `rows[term]` have the `weights[term, k]` added at `entries[term, k]`."""
    size = int(entries.max()) + 1
    keys, index = np.unique((rows[:, None] * size + entries).ravel(), return_inverse=True)
    row, entry = np.divmod(keys, size)
    column = np.arange(len(keys)) - np.searchsorted(row, row)
    if (width := int(column.max()) + 1) > _WIDEST:
        return None
    stencils, sums = np.zeros((count, width), np.int64), np.zeros((count, width))
    stencils[row, column], sums[row, column] = entry, np.bincount(index, weights.ravel())
    sums[~sums.any(axis=1) | np.isnan(sums).any(axis=1)] = np.nan  # these have no answer here
    return Transfer(*target_stencils(stencils, sums, None))


def _only(arrays: Pass, is_wanted: Mask, new: Indices) -> tuple[Indices, Pass]:
    """The entries that some new cells read, and their pass on those alone.

    `new` has the new cell of each of the pass's `members`.
    """
    members, sizes = arrays.members[is_wanted[new]], arrays.sizes[is_wanted[new]]
    cells = np.unique(arrays.cell_of[members])
    overlaps = np.flatnonzero(np.isin(arrays.cell_of, cells))
    indices = arrays.own[cells], arrays.neighbours[cells], arrays.entries.take(cells, axis=1)
    read = np.unique(np.concatenate([index.ravel() for index in indices]))
    own, neighbours, entries = (np.searchsorted(read, index) for index in indices)
    return read, Pass(
        own,
        neighbours,
        np.append(0, np.diff(arrays.firsts)[cells].cumsum()),
        np.searchsorted(cells, arrays.cell_of[overlaps]),
        entries,
        arrays.weights.take(overlaps, axis=1),
        np.append(0, np.diff(arrays.starts)[is_wanted].cumsum()),
        np.searchsorted(overlaps, members),
        sizes,
        arrays.steepest,
    )
