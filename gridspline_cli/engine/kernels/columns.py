"""Packs a batch of columns into the arrays that the column kernel takes."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.engine.columns.formula import Rounding, window_offsets
from gridspline_cli.engine.columns.recipe import ColumnRecipe
from gridspline_cli.engine.kernels.column_lanes import LANES
from gridspline_cli.engine.kernels.column_search import check_signs, monotonic_keys
from gridspline_cli.engine.kernels.column_sums import RECORD, SumVariant, cell_sums
from gridspline_cli.engine.kernels.routines import routine, run
from gridspline_cli.engine.recipe import Tally


class ColumnLauncher:
    """The compiled sum along columns, for one recipe and one set of types.

    It finishes the results that the recipe's first scheme settles, which are nearly all. It defers
    the others to NumPy: those beside a missing value, in a wide cell, or at the turning
    points of a column. Columns that only rise or only fall need just the routines; Numba's kernel
    is loaded for a batch that has others.
    """

    def __init__(self, recipe: ColumnRecipe, rounding: Rounding, dtypes: Sequence[Any]) -> None:
        """`dtypes` are those in which the coordinate, the fields and the results will come."""
        self.dtypes = [f"f{np.dtype(dtype).itemsize}" for dtype in dtypes]
        self.answers_outside = recipe.outside in ("clamp", "extrapolate")
        outside = recipe.outside if self.answers_outside else "missing"
        if recipe.clip is None or recipe.clip == "cell":
            clip, limits = str(recipe.clip or "none"), (0.0, 0.0)
        else:
            clip, limits = "range", recipe.clip
        variant = SumVariant(*recipe.scheme, recipe.orders, outside, clip, *self.dtypes)
        self.constants = (
            routine(check_signs, self.dtypes[0]),
            routine(monotonic_keys, self.dtypes[0], recipe.scheme.q),
            routine(cell_sums, *variant),
            recipe.scheme.q,
        )
        rising = window_offsets(recipe.scheme)
        self.offsets = np.stack([rising, -rising]).reshape(-1, rising[0, 0].size)
        self.settings = np.array([*rounding, *limits], np.float64)

    def __call__(
        self,
        x: Array,
        fields: Sequence[Array],
        targets: Floats,
        outs: Sequence[Array],
        seconds_saved: float,
    ) -> list[tuple[Tally, Mask | None]] | None:
        """Fill each `out[order, target, column]`, whose columns must be adjacent in memory.

        The other arguments are as for `column_results`. Gives each field's tally, and which of its
        results are deferred, if any. Those are neither valid nor counted. Gives None if the batch
        needs Numba, and `seconds_saved` does not pay for loading it yet.
        """
        if len(x) < 2 or x.shape[1] < LANES:
            return [(Counter(), np.ones(targets.shape, bool)) for _ in fields]
        x = _side_by_side(x, self.dtypes[0])
        fields = [_side_by_side(field, self.dtypes[1]) for field in fields]
        signs = self._signs(x)
        kernel = None
        if not signs.all() and not (
            kernel := handover.load(self.dtypes[0], seconds_saved, self._kernel)
        ):
            return None
        masks = [np.zeros(targets.shape, bool) for _ in fields]
        records = np.zeros((len(fields), len(RECORD)), np.int64)
        for record, field, out, mask in zip(records, fields, outs, masks, strict=True):
            source, sink = (
                (field.ctypes.data, field.strides[0]),
                (out.ctypes.data, *out.strides[:2]),
            )
            record[: RECORD.index("outside")] = (*source, *sink, mask.ctypes.data)
        outside = crossed = 0
        if kernel:
            shared = (self.offsets, records, self.settings)
            outside, crossed = kernel(self.constants, self.answers_outside, x, targets, *shared)
        else:
            self._sum_monotonic(x, signs, targets, records)
        finished: list[tuple[Tally, Mask | None]] = []
        for entries, mask in zip(records.tolist(), masks, strict=True):
            own = dict(zip(RECORD, entries, strict=True))
            tally = Counter(
                outside=outside + own["outside"], crossed=crossed, clipped=own["clipped"]
            )
            finished.append((tally, mask if own["deferred"] else None))
        return finished

    def _kernel(self) -> Any:
        from gridspline_cli.engine.kernels.column_cells import column_kernel

        return column_kernel(self.dtypes[0])

    def _signs(self, x: Array) -> Floats:
        """For each column, 1 if it rises in every cell, -1 if it falls in each, and else 0."""
        with np.errstate(invalid="ignore"):
            span = x[-1].astype(np.float64) - x[0]
        signs = np.where(np.isfinite(span), np.sign(span), 0.0)
        run(self.constants[0], [x, x.strides[0], *x.shape, signs])
        return signs

    def _sum_monotonic(self, x: Array, signs: Floats, targets: Floats, records: Array) -> None:
        _, find_keys, sum_cells, _ = self.constants
        (levels, count), stride = x.shape, x.strides[0]
        firsts, lasts, keys = np.zeros(count), np.full(count, levels - 1.0), np.empty(count)
        shared: list[Array | int] = [x, stride, self.offsets, records, len(records), self.settings]
        for index, target in enumerate(targets):
            row = np.ascontiguousarray(target)
            run(find_keys, [x, stride, count, 0, firsts, lasts, signs, row, keys])
            run(sum_cells, [*shared, keys, row, count, 0, index, count])


def _side_by_side(array: Array, dtype: str) -> Array:
    """`array[level, column]` in this type with adjacent columns; copied only if it is not so."""
    if array.dtype == dtype and array.strides[1] == array.itemsize and array.flags.aligned:
        return array
    return np.array(array, dtype, order="C")
