"""The compiled sum along columns, as `engine/columns` calls it.

`ColumnLauncher` packs a batch of columns, `[level, column]`, into plain arrays. The work is done by
the generated loops (*routines*) of `column_routines`: they find each target's cell, and sum it. If
all columns are monotonic, one more routine drives those. If not, the Numba kernel of `column_cells`
does, which is slower to load, and so is imported only then.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.engine.column_spline import ColumnRecipe, Rounding, window_offsets
from gridspline_cli.engine.kernels.column_routines import (
    GROUP,
    LANES,
    RECORD,
    SumVariant,
    cell_sums,
    check_signs,
    monotonic_groups,
    monotonic_keys,
)
from gridspline_cli.engine.kernels.routines import routine, run
from gridspline_cli.engine.recipe import Tally


class ColumnLauncher:
    """The compiled sum along columns, for one recipe and one set of types.

    It finishes the results that the recipe's first scheme settles, which are nearly all. It defers
    the others to NumPy: those beside a missing value, in a cell so wide that the scheme magnifies
    noise, or at the turning points of a column.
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
        self._groups = routine(monotonic_groups, self.dtypes[0])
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

        `x` and the fields are `[level, column]`, and `targets` is `[target, column]`.

        Gives each field's tally, and which of its results are deferred, if any. Those are neither
        valid nor counted. Gives None if the batch needs Numba, and `seconds_saved` does not pay for
        loading it yet.
        """
        if len(x) < 2 or x.shape[1] < LANES:
            return [(Tally(), np.ones(targets.shape, bool)) for _ in fields]
        x = _side_by_side(x, self.dtypes[0])
        fields = [_side_by_side(field, self.dtypes[1]) for field in fields]
        masks = [np.zeros(targets.shape, bool) for _ in fields]
        records = np.zeros((len(fields), len(RECORD)), np.int64)
        for record, field, out, mask in zip(records, fields, outs, masks, strict=True):
            source, sink = (
                (field.ctypes.data, field.strides[0]),
                (out.ctypes.data, *out.strides[:2]),
            )
            record[: RECORD.index("outside")] = (*source, *sink, mask.ctypes.data)
        outside = crossed = 0
        if not self._sum_monotonic(x, targets, records):
            if not (kernel := handover.load(self.dtypes[0], seconds_saved, self._kernel)):
                return None
            records[:, RECORD.index("outside") :] = 0  # what the first groups counted and deferred
            for mask in masks:
                mask[...] = False
            shared = (self.offsets, records, self.settings)
            outside, crossed = kernel(self.constants, self.answers_outside, x, targets, *shared)
        finished: list[tuple[Tally, Mask | None]] = []
        for entries, mask in zip(records.tolist(), masks, strict=True):
            own = dict(zip(RECORD, entries, strict=True))
            tally = Tally(outside=outside + own["outside"], crossed=crossed, clipped=own["clipped"])
            finished.append((tally, mask if own["deferred"] else None))
        return finished

    def _kernel(self) -> Any:
        from gridspline_cli.engine.kernels.column_cells import column_kernel

        return column_kernel(self.dtypes[0])

    def _sum_monotonic(self, x: Array, targets: Floats, records: Array) -> bool:
        """Write the results and say so, if every column only rises or only falls."""
        with np.errstate(invalid="ignore", over="ignore"):
            rise = x[-1] - x[0]
        if not np.isfinite(rise).all():
            return False
        signs, room = np.sign(rise).astype(np.float64), GROUP + LANES
        is_shared = targets.strides[1] == 0
        rows = targets[:, :1].repeat(room, axis=1) if is_shared else _side_by_side(targets, "f8")
        words: list[Array | int] = [*self.constants[:3], x, x.strides[0], *x.shape, signs]
        words += [rows, len(rows), rows.strides[0], 0 if is_shared else 8]
        words += [np.zeros(len(rows), np.int64), np.zeros(room), np.full(room, len(x) - 1.0)]
        words += [np.empty(room), self.offsets, records, len(records), self.settings]
        return bool(run(self._groups, words))


def _side_by_side(array: Array, dtype: str) -> Array:
    """`array[level, column]` in this type with adjacent columns; copied only if it is not so."""
    if array.dtype == dtype and array.strides[1] == array.itemsize and array.flags.aligned:
        return array
    return np.array(array, dtype, order="C")
