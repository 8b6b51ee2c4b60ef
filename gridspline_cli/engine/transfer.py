"""The weights that take one axis of a grid to its target."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices


class TargetStencils:
    """The entries of a block that each target reads, and their weights.

    If the block lacks some entries, `held` lists those that it has.
    """

    def __init__(self, entries: Indices, weights: Floats, held: Indices | None) -> None:
        # An entry that does not count repeats one that does, so that it need not be held or read.
        heaviest = np.take_along_axis(entries, np.abs(weights).argmax(axis=1)[:, None], axis=1)
        entries = np.where(weights == 0, heaviest, entries)
        # A target with no answer has NaN weights; it may read whatever another does.
        lost = np.isnan(weights[:, 0])
        entries[lost] = entries[lost.argmin(), 0]
        if held is not None:
            entries = np.minimum(np.searchsorted(held, entries), len(held) - 1)
        self.entries, self.weights = entries, weights


class Transfer:
    """Stencils for a run of targets, renumbered to `source`, the part of the block they use."""

    def __init__(self, stencils: TargetStencils, run: slice) -> None:
        entries, self.weights = stencils.entries[run], stencils.weights[run]
        low, high = int(entries.min()), int(entries.max()) + 1
        self.source: slice | Indices = slice(low, high)
        self.entries = entries - low
        if high - low > 2 * entries.size:  # the span may be huge, so it is not to be tallied
            used = np.unique(self.entries)
        else:
            used = np.flatnonzero(np.bincount(self.entries.ravel()))
        if 2 * len(used) < high - low:
            self.source, self.entries = used + low, np.searchsorted(used, self.entries)

    def apply(self, nodes: Floats, axis: int, out: Array, compiled: bool) -> None:
        """Fill `out` from `nodes`, the source part of the block."""
        if compiled:
            from gridspline_cli.engine.kernels.passes import along

            along(nodes, axis, self.entries, self.weights, out)
            return
        rows = np.moveaxis(nodes, axis, 0)
        target = np.moveaxis(out, axis, 0)
        target[...] = (self._matrix @ rows.reshape(len(rows), -1)).reshape(target.shape)

    @cached_property
    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        counts = self.weights != 0
        starts = np.append(0, np.cumsum(counts.sum(axis=1)))
        shape = (len(counts), self.entries.max() + 1)
        return csr_array((self.weights[counts], self.entries[counts], starts), shape)


def taken(array: Array, index: Sequence[slice | Indices]) -> Array:
    """The outer selection of slices and index arrays, copying no more than the result."""
    view = array[tuple(i if isinstance(i, slice) else slice(None) for i in index)]
    if all(isinstance(i, slice) for i in index):
        return view
    last = max(axis for axis, i in enumerate(index) if not isinstance(i, slice))
    pairs = zip(index[: last + 1], view.shape, strict=False)
    return view[np.ix_(*(np.arange(size) if isinstance(i, slice) else i for i, size in pairs))]
