"""The generator of a pass along one axis of a grid.

Every array is seen as `[outer, axis, inner]`, and a *line* is one `[o, :, i]`. All lines have the
same stencils, so each lane of a vector takes one line, and no sum runs across lanes. If `inner` is
long enough, neighbouring lines already lie side by side in memory. If it is not, as along the last
axis, they are transposed into a scratch array and their results are transposed back.
"""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np

from gridspline_cli.engine.kernels.line_results import LineResults
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors
from gridspline_cli.engine.variants import PassVariant, Reduction

#: Lines that are summed together: eight float64 fill a cache line, and an AVX-512 register.
LINES = 8
#: How many numbers ahead memory is asked for: along a row, and along each of `LINES` transposed
#: lines. Together they took an eighth off the time for maps of 721 x 1440.
_ROW_AHEAD = 256
_LINE_AHEAD = 32


def line_pass(v: Vectors, arguments: Iterator[Any], *constants: Any) -> Any:
    """Set `out[o, t, i]` to the sum over k of `weights[t, k] * nodes[o, entries[t, k], i]`.

    That is for one input; `LineResults` makes one result of several. The arguments are those of
    `_Sweep`, then those of a `_LineInput` for each input of the `PassVariant`.
    """
    sweep = _Sweep(v, arguments, PassVariant(*constants))
    with v.builder.if_else(v.at_least(sweep.inner, LINES)) as (side_by_side, apart):
        with side_by_side:
            sweep.side_by_side()
        with apart:
            sweep.transposed()
    sweep.results.write_counts()
    return INT(0)


class _LineInput:
    """One input: `nodes[outer, length, inner]`, its stencils, and `scratch[length, LINES]`."""

    def __init__(
        self, v: Vectors, arguments: Iterator[Any], reduction: Reduction, width: int, dtype: str
    ) -> None:
        self.v, self.reduction, self.width, self.dtype = v, reduction, width, dtype
        self.size = np.dtype(dtype).itemsize
        self.length, self.nodes, self.entries, self.weights, self.scratch = islice(arguments, 5)

    def stencil(self, t: Any, first_row: Any, pitch: Any, zeros: Any) -> list[tuple[Any, Any]]:
        """Target t's weights, each with the address of its row; rows are `pitch` bytes apart.

        A row of zero weight is read from `zeros` instead, so that it brings in no missing value.
        """
        v, builder, terms = self.v, self.v.builder, []
        for k in range(self.width):
            weight = v.item(v.moved(self.weights, t, 8 * self.width), k)
            entry = v.item(v.moved(self.entries, t, 8 * self.width), k, INT)
            row = v.moved(first_row, builder.mul(entry, pitch))
            if self.reduction == "sum":
                row = builder.select(builder.fcmp_unordered("!=", weight, DOUBLE(0)), row, zeros)
            terms.append((v.splat(weight, LINES), row))
        return terms

    def reduced(self, terms: list[tuple[Any, Any]], i: Any, dtype: str) -> Any:
        """A stencil's sum or extreme, for the lines from i on, in rows of this type."""
        v, size = self.v, np.dtype(dtype).itemsize
        rows = [v.load(v.moved(row, i, size), LINES, dtype) for _, row in terms]
        if self.reduction != "sum":
            return reduce(v.fmin if self.reduction == "min" else v.fmax, rows)
        return reduce(v.plus, map(v.times, (weight for weight, _ in terms), rows))


class _Sweep:
    """The two ways to visit all of `out[outer, targets, inner]`.

    Its arguments are those three lengths, `out`, a row of float64 zeros, and `LineResults`'.
    """

    def __init__(self, v: Vectors, arguments: Iterator[Any], variant: PassVariant) -> None:
        self.v, self.builder, self.dtype = v, v.builder, variant.dtype
        self.size = np.dtype(variant.dtype).itemsize
        self.outer, self.targets, self.inner, self.out, self.zeros = islice(arguments, 5)
        self.results = LineResults(v, arguments, variant, LINES)
        self.inputs = [_LineInput(v, arguments, *signature) for signature in variant.inputs]

    def side_by_side(self) -> None:
        """For an `inner` of at least `LINES`: load rows where they are."""
        v, builder, inner = self.v, self.builder, self.inner
        spare = builder.urem(inner, INT(LINES))
        with v.loop(self.outer) as o, v.loop(self.targets) as t:
            stencils = []
            for source in self.inputs:
                rows = self._place(source.nodes, o, source.length, INT(0), source.size)
                pitch = builder.mul(inner, INT(source.size))
                stencils.append(source.stencil(t, rows, pitch, self.zeros))
            row = self._place(self.out, o, self.targets, builder.mul(t, inner), self.size)

            def write(i: Any, counted: Any) -> None:
                sums, ahead = [], v.moved(i, _ROW_AHEAD)
                for source, terms in zip(self.inputs, stencils, strict=True):
                    sums.append(partial(source.reduced, terms, i, source.dtype))
                    # Earlier targets have read all but the last row of an ascending stencil.
                    v.prefetch(v.moved(terms[-1][1], ahead, source.size))
                v.prefetch(v.moved(row, ahead, self.size))
                v.write(v.moved(row, i, self.size), self.results.of(sums, counted))

            with v.loop(builder.sub(inner, spare), LINES) as i:
                write(i, v.first_lanes(INT(LINES), LINES))
            with builder.if_then(v.at_least(spare, 1)):  # a last vector overlaps the one before
                repeated = v.first_lanes(builder.sub(INT(LINES), spare), LINES)
                write(v.moved(inner, -LINES), builder.not_(repeated))

    def transposed(self) -> None:
        """For a shorter `inner`: copy `LINES` lines at a time to lie side by side."""
        v, builder = self.v, self.builder
        count = builder.mul(self.outer, self.inner)
        square = v.room(LINES * LINES)
        with v.loop(count, LINES) as start:
            # The last line fills any spare lanes, which are not counted.
            numbers = [v.least(v.moved(start, lane), v.moved(count, -1)) for lane in range(LINES)]
            lines = [(builder.udiv(n, self.inner), builder.urem(n, self.inner)) for n in numbers]
            counted = v.first_lanes(builder.sub(count, start), LINES)
            for source in self.inputs:
                self._read_lines(source, lines)
            sinks = [self._place(self.out, o, self.targets, i, self.size) for o, i in lines]
            with v.loop(self.targets, LINES) as first:
                run = v.least(builder.sub(self.targets, first), INT(LINES))
                with v.loop(run) as k:
                    sums = [partial(self._from_scratch, s, v.moved(first, k)) for s in self.inputs]
                    v.write(v.moved(square, k, self.size * LINES), self.results.of(sums, counted))
                self._write_lines(square, run, sinks, first)

    def _from_scratch(self, source: _LineInput, t: Any) -> Any:
        terms = source.stencil(t, source.scratch, INT(8 * LINES), self.zeros)
        return source.reduced(terms, INT(0), "f8")

    def _read_lines(self, source: _LineInput, lines: list[tuple[Any, Any]]) -> None:
        """Copy an input's lines to the columns of its scratch array, as float64."""
        v, builder, size = self.v, self.builder, source.size
        starts = [self._place(source.nodes, o, source.length, i, size) for o, i in lines]
        with v.loop(source.length, LINES) as first:
            run = v.least(builder.sub(source.length, first), INT(LINES))
            rows = v.moved(source.scratch, first, 8 * LINES)
            with builder.if_else(self._is_square(run)) as (at_once, one_by_one):
                with at_once:
                    parts = [v.load(v.moved(s, first, size), LINES, source.dtype) for s in starts]
                    for k, row in enumerate(v.transposed(parts)):
                        v.write(v.moved(rows, k, 8 * LINES), row)
                with one_by_one, v.loop(run) as k:
                    offset = builder.mul(v.moved(first, k), self.inner)
                    row = v.gather([v.moved(s, offset, size) for s in starts], source.dtype)
                    v.write(v.moved(rows, k, 8 * LINES), row)

    def _write_lines(self, square: Any, run: Any, sinks: list[Any], first: Any) -> None:
        """Copy `square[run, LINES]`, the results of the targets from `first` on, to their lines."""
        v, builder, size = self.v, self.builder, self.size

        def row(k: Any) -> Any:
            return v.stored(v.moved(square, k, size * LINES), LINES, self.dtype)

        with builder.if_else(self._is_square(run)) as (at_once, one_by_one):
            with at_once:
                parts = v.transposed([row(k) for k in range(LINES)])
                for sink, part in zip(sinks, parts, strict=True):
                    v.write(v.moved(sink, first, size), part)
                    v.prefetch(v.moved(sink, v.moved(first, _LINE_AHEAD), size))
            with one_by_one, v.loop(run) as k:
                offset = builder.mul(v.moved(first, k), self.inner)
                v.scatter([v.moved(sink, offset, size) for sink in sinks], row(k))

    def _is_square(self, run: Any) -> Any:
        """Whether each line has a whole, contiguous vector here, to transpose in registers."""
        contiguous = self.builder.icmp_signed("==", self.inner, INT(1))
        return self.builder.and_(contiguous, self.v.at_least(run, LINES))

    def _place(self, array: Any, o: Any, length: Any, i: Any, size: int) -> Any:
        """The address of `array[o, 0, i]`, whose middle axis has this `length`."""
        before = self.builder.mul(self.builder.mul(o, length), self.inner)
        return self.v.moved(array, self.builder.add(before, i), size)
