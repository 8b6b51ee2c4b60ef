"""Working through N-d arrays a batch of columns at a time, with NumPy or with the kernel."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.columns.formula import Rounding
from gridspline_cli.engine.columns.recipe import ColumnRecipe
from gridspline_cli.engine.columns.results import column_results
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.engine.threads import in_threads, ranges

if TYPE_CHECKING:
    from gridspline_cli.engine.kernels.columns import ColumnLauncher

#: In a batch of the NumPy path: the most results times stencil nodes, and the most results times
#: levels. They keep its scratch to about 20 MB a thread.
_NUMPY_WEIGHTS = 1 << 16
_NUMPY_COMPARISONS = 1 << 19
#: In a batch of the kernel, the most nodes and the most results. That is a millisecond of work, so
#: Python's share is small, and 8 MB for an array that must be copied.
_KERNEL_NUMBERS = 1 << 20
#: The kernel's code grows with the square of q. At this q, it takes 4 s to compile.
_WIDEST_COMPILED = 16

#: A part of the results: slices of the targets, then of each other axis.
_Box = tuple[slice, ...]


class ColumnJob:
    """The arrays of one call of `along_columns`, seen with the levels first.

    The recipe's first order must be 0. With `log`, derivatives are left in the logarithm.
    """

    def __init__(
        self,
        recipe: ColumnRecipe,
        coordinate: Array,
        fields: Sequence[Array],
        axis: int,
        targets: Floats,
        dtype: DTypeLike,
    ) -> None:
        self.recipe, self.dtype = recipe, np.dtype(dtype)
        shape = (*coordinate.shape[:axis], targets.shape[axis], *coordinate.shape[axis + 1 :])
        self.results = [np.empty((len(recipe.orders), *shape), dtype) for _ in fields]
        self.outs = [np.moveaxis(result, axis + 1, 1) for result in self.results]
        self.x, *self.fields = (np.moveaxis(array, axis, 0) for array in (coordinate, *fields))
        targets = _logarithm(targets) if recipe.log else np.require(targets, np.float64, "A")
        self.targets = np.moveaxis(np.broadcast_to(targets, shape), axis, 0)
        # Two units in the last place, as for an ordinary axis. A logarithm makes that absolute.
        stored, double = (2 * float(np.finfo(kind).eps) for kind in (coordinate.dtype, np.float64))
        self.rounding = Rounding(double, stored) if recipe.log else Rounding(stored, 0.0)

    def run(self, seconds_saved: float, threads: int) -> list[Tally]:
        """Fill `results`, with the kernel if what it saves pays for it, and give their tallies."""
        if not self.fields:
            return []
        x_dtype = np.dtype(np.float64) if self.recipe.log else self.x.dtype
        dtypes = (x_dtype, np.result_type(*self.fields), self.dtype)

        def load() -> "ColumnLauncher":
            from gridspline_cli.engine.kernels.columns import ColumnLauncher

            return ColumnLauncher(self.recipe, self.rounding, dtypes)

        levels, count = len(self.x), max(len(self.targets), 1)
        is_compiled = self.recipe.scheme.q <= _WIDEST_COMPILED
        if is_compiled and (
            launcher := handover.load((self.recipe, dtypes), seconds_saved, load, needs_numba=False)
        ):
            boxes = _boxes(self.targets.shape, _KERNEL_NUMBERS // max(levels, count), count)
            # Each thread takes a run of boxes, so that it can gather what they defer.
            shares = [boxes[part] for part in ranges(len(boxes), max(-(-len(boxes) // threads), 1))]
            tallies = in_threads(
                partial(self._with_kernel, launcher, seconds_saved / max(len(boxes), 1)),
                shares,
                threads,
            )
        else:
            everything = tuple(slice(0, size) for size in self.targets.shape)
            tallies = in_threads(self._with_numpy, self._numpy_boxes(everything), threads)
        return [sum((t[k] for t in tallies), Counter()) for k in range(len(self.fields))]

    @property
    def _numpy_results(self) -> int:
        """How many results NumPy takes at once."""
        return max(
            min(_NUMPY_WEIGHTS // self.recipe.scheme.q, _NUMPY_COMPARISONS // len(self.x)), 1
        )

    def _numpy_boxes(self, box: _Box) -> list[_Box]:
        """A box, in parts that NumPy can take at once."""
        shape = [part.stop - part.start for part in box]
        count = min(max(shape[0], 1), self._numpy_results)
        return [
            tuple(
                slice(o.start + i.start, o.start + i.stop) for o, i in zip(box, inner, strict=True)
            )
            for inner in _boxes(shape, self._numpy_results // count, count)
        ]

    def _columns(self, index: Sequence[Any], fields: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Some columns of the coordinate and of fields, as `[level, column]`: views if possible."""
        x, *columns = (a[:, *index].reshape(len(a), -1) for a in (self.x, *fields))
        return (_logarithm(x) if self.recipe.log else x), columns

    def _with_numpy(self, box: _Box) -> list[Tally]:
        (x, fields), targets = self._columns(box[1:], self.fields), self.targets[box]
        flat = targets.reshape(len(targets), -1)
        finished = column_results(self.recipe, x, fields, flat, self.rounding, self.dtype)
        for out, (results, _) in zip(self.outs, finished, strict=True):
            out[:, *box] = results.reshape(len(results), *targets.shape)
        return [tally for _, tally in finished]

    def _with_kernel(
        self, launcher: "ColumnLauncher", seconds: float, boxes: list[_Box]
    ) -> list[Tally]:
        """Work through some boxes, on each of which compiled code saves `seconds`."""
        tallies: list[Tally] = [Counter() for _ in self.fields]
        waiting: list[list[Indices]] = [[] for _ in self.fields]
        for box in boxes:
            for k, (tally, deferred) in enumerate(self._launch(launcher, box, seconds)):
                tallies[k] += tally
                if deferred is not None:
                    waiting[k].append(self._places(box, deferred))
                # A call of the NumPy path costs as much as a box, however few results it has.
                is_due = box is boxes[-1] or sum(map(len, waiting[k])) >= self._numpy_results
                if waiting[k] and is_due:
                    tallies[k] += self._finish_deferred(k, np.concatenate(waiting[k]))
                    waiting[k] = []
        return tallies

    def _launch(
        self, launcher: "ColumnLauncher", box: _Box, seconds: float
    ) -> list[tuple[Tally, Mask | None]]:
        (x, fields), targets = self._columns(box[1:], self.fields), self.targets[box]
        parts = [out[:, *box] for out in self.outs]
        shape = (*parts[0].shape[:2], x.shape[1])
        in_place = parts[0][0, 0].flags.c_contiguous
        outs = [part.reshape(shape) if in_place else np.empty(shape, self.dtype) for part in parts]
        finished = launcher(x, fields, targets.reshape(shape[1:]), outs, seconds)
        if finished is None:
            by_box = map(self._with_numpy, self._numpy_boxes(box))
            return [(sum(tallies, Counter()), None) for tallies in zip(*by_box, strict=True)]
        if not in_place:
            for part, out in zip(parts, outs, strict=True):
                part[...] = out.reshape(part.shape)
        return finished

    def _places(self, box: _Box, mask: Mask) -> Indices:
        """The flat places among all results of those in a box that `mask` marks."""
        within = np.unravel_index(np.flatnonzero(mask), self.targets[box].shape)
        index = [part.start + i for part, i in zip(box, within, strict=True)]
        return np.asarray(np.ravel_multi_index(index, self.targets.shape))

    def _finish_deferred(self, field: int, places: Indices) -> Tally:
        """Find single results of one field with NumPy, each as the one target of its column."""
        total: Tally = Counter()
        for rows in ranges(len(places), self._numpy_results):
            index: tuple[Any, ...] = np.unravel_index(places[rows], self.targets.shape)
            x, fields = self._columns(index[1:], [self.fields[field]])
            targets = self.targets[index][None]
            ((results, tally),) = column_results(
                self.recipe, x, fields, targets, self.rounding, self.dtype
            )
            self.outs[field][:, *index] = results[:, 0]
            total += tally
        return total


def _boxes(shape: Sequence[int], columns: int, targets: int) -> list[_Box]:
    """Boxes that cover results of this shape, each with at most this many columns and targets."""
    sides: list[int] = []
    for size in reversed(shape[1:]):
        parts = max(-(-size // max(columns, 1)), 1)
        sides.insert(0, max(-(-size // parts), 1))  # equal parts: a sliver would fill no vector
        columns = columns // sides[0] if parts == 1 else 1
    return list(product(*map(ranges, shape, (targets, *sides))))


def _logarithm(x: Array) -> Floats:
    """The logarithm in float64; NaN unless `x` is positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithm = np.log(x, dtype=np.float64)
    logarithm[x == 0] = np.nan
    return logarithm
