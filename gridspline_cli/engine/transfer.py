"""The weights that take one axis of a grid to its target nodes, and applying them with NumPy.

Along one axis, resampling is a sparse matrix with a row for each target: a `Transfer`. Its columns
are *entries*, the positions along the field's axis (one a node, or several for a Hermite spline).
`grids` applies one transfer for each axis in turn.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.variants import Reduction


def target_stencils(
    entries: Indices, weights: Floats, held: Indices | None
) -> tuple[Indices, Floats]:
    """The `entries[target, k]` and `weights[target, k]` of `Basis.stencil`, fitted to a block.

    Entries are given along the whole axis. If the block has only some of them, `held` lists
    those, ascending, and they are renumbered to their places in the block.
    """
    # An entry that does not count repeats one that does, so that it need not be held or read.
    heaviest = np.take_along_axis(entries, np.abs(weights).argmax(axis=1)[:, None], axis=1)
    entries = np.where(weights == 0, heaviest, entries)
    # A target with no answer has NaN weights; it may read whatever another does.
    lost = np.isnan(weights[:, 0])
    entries[lost] = entries[lost.argmin(), 0]
    if held is not None:
        entries = np.minimum(np.searchsorted(held, entries), len(held) - 1)
    return entries, weights


class Transfer:
    """The stencils of a span of targets: `entries[target, k]`, within `source`, and `weights`.

    `source` is the part of the block that they read along this axis: a slice, or a list of
    entries if they use under half of that slice, as when a grid is thinned.
    """

    def __init__(self, entries: Indices, weights: Floats) -> None:
        self.weights = weights
        self.width: int = entries.shape[1]
        low, high = int(entries.min()), int(entries.max()) + 1
        self.source: slice | Indices = slice(low, high)
        self.entries = entries - low
        if high - low > 2 * entries.size:  # the span may be huge, so it is not to be tallied
            used = np.unique(self.entries)
        else:
            used = np.flatnonzero(np.bincount(self.entries.ravel()))
        if 2 * len(used) < high - low:
            self.source, self.entries = used + low, np.searchsorted(used, self.entries)

    def apply(self, nodes: Array, axis: int, out: Array, reduction: Reduction) -> None:
        """Fill `out`, which has the targets along `axis`, from `nodes`, which has the source."""
        if reduction != "sum":
            extreme = np.fmin if reduction == "min" else np.fmax
            out[...] = reduce(extreme, (nodes.take(entries, axis) for entries in self.entries.T))
            return
        rows = np.moveaxis(nodes, axis, 0)
        target = np.moveaxis(out, axis, 0)
        with np.errstate(over="ignore"):  # past the largest float32 is infinite, on both paths
            target[...] = (self._matrix @ rows.reshape(len(rows), -1)).reshape(target.shape)

    @cached_property
    def _matrix(self) -> Any:
        """The weights as a sparse matrix. Zeros are left out, so that they meet no NaN."""
        from scipy.sparse import csr_array

        counts = self.weights != 0
        starts = np.append(0, np.cumsum(counts.sum(axis=1)))
        shape = (len(counts), self.entries.max() + 1)
        return csr_array((self.weights[counts], self.entries[counts], starts), shape)


def taken(array: Array, index: Sequence[slice | Indices]) -> Array:
    """Every combination of these slices and index arrays, copying no more than the result."""
    view = array[tuple(i if isinstance(i, slice) else slice(None) for i in index)]
    if all(isinstance(i, slice) for i in index):
        return view
    last = max(axis for axis, i in enumerate(index) if not isinstance(i, slice))
    pairs = zip(index[: last + 1], view.shape, strict=False)
    return view[np.ix_(*(np.arange(size) if isinstance(i, slice) else i for i, size in pairs))]
