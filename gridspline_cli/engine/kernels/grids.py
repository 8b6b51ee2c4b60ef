"""The compiled pass, which takes one axis of a grid to its targets: the twin of `Transfer.apply`.

`CompiledPass`, at the end, is what `engine/grids` calls, and `line_pass` generates its code.

Every array is seen as `[outer, axis, inner]`, and a *line* is one `[o, :, i]`. All lines have the
same stencils, so each lane of a vector takes one line, and no sum runs across lanes. If `inner` is
long enough, neighbouring lines already lie side by side in memory. If it is not, as along the last
axis, they are transposed into a scratch array and their results are transposed back.

All but `CompiledPass` compute nothing: they emit the LLVM instructions of a routine through `v` (a
`Vectors`), for one set of constants. So Python's `if` and `for` act while the code is generated,
and `builder.if_then` and `v.loop` when it runs. `arguments` yields the routine's int64 arguments in
order, and arrays are addresses in bytes (see `routines`).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir

from gridspline_cli.engine.arrays import Array, aligned
from gridspline_cli.engine.kernels.routines import routine, run
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, LANE, Vectors
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.engine.transfer import Transfer
from gridspline_cli.engine.variants import PassVariant, Reduction

# --- Mending, clipping and counting a vector of results, as `Recipe.repair` and `bound` do.

#: What a last pass counts, in the order in which it reports them.
COUNTS = ("narrowed", "partial", "clipped", "missing", "negative")


class LineResults:
    """Makes results from a pass's inputs, none of which has an infinite node.

    Its arguments are the addresses of the two bounds of a clip, and of the counts.
    """

    def __init__(
        self, v: Vectors, arguments: Iterator[Any], variant: PassVariant, lanes: int
    ) -> None:
        self.v, self.builder, self.variant, self.lanes = v, v.builder, variant, lanes
        bounds, self._report = islice(arguments, 2)
        if variant.clip == "bounds":
            self._bounds = [v.splat(v.item(bounds, side), lanes) for side in (0, 1)]
        # Each lane counts for itself, since a sum across lanes is slow.
        self._counter = ir.VectorType(LANE, lanes)
        self._counts = {name: v.variable(self._counter(None)) for name in COUNTS}

    def of(self, inputs: Sequence[Callable[[], Any]], counted: Any) -> Any:
        """A vector of results, in their own type; the mask `counted` says which lanes are new.

        Calling one of `inputs` emits its sum, so each is computed only in the branch that needs it.
        """
        v, variant = self.v, self.variant
        if variant.clip == "cell":
            *inputs, least, greatest = inputs
        results = v.narrowed(self._mended(inputs, counted), variant.dtype)
        if variant.clip != "none":
            bounds = [least(), greatest()] if variant.clip == "cell" else self._bounds
            for past, bound in zip("<>", bounds, strict=True):
                bound = v.narrowed(bound, variant.dtype)
                beyond = self.builder.fcmp_ordered(past, results, bound)
                results = self.builder.select(beyond, bound, results)
                self._count("clipped", beyond, counted)
        if variant.last:
            self._count("missing", v.is_nan(results), counted)
            negative = self.builder.fcmp_ordered("<", results, results.type(None))
            self._count("negative", negative, counted)
        return results

    def write_counts(self) -> None:
        """Report the counts."""
        builder = self.builder
        for place, name in enumerate(COUNTS):
            counts = builder.zext(builder.load(self._counts[name]), ir.VectorType(INT, self.lanes))
            lanes = (builder.extract_element(counts, LANE(lane)) for lane in range(self.lanes))
            self.v.write(self.v.moved(self._report, place, 8), reduce(builder.add, lanes))

    def _mended(self, inputs: Sequence[Callable[[], Any]], counted: Any) -> Any:
        """The first tier, with each missing lane taken from the first fallback that has it."""
        v, builder = self.v, self.builder
        tiers = inputs[:-2] if self.variant.partial else inputs
        fallbacks = [("narrowed", tier) for tier in tiers[1:]]
        if self.variant.partial:  # with no valid corner this is 0 / 0, and stays missing
            fallbacks.append(("partial", lambda: builder.fdiv(inputs[-2](), inputs[-1]())))
        first = tiers[0]()
        if not fallbacks:
            return first
        results = v.variable(first)
        with builder.if_then(v.any(v.is_nan(first))):
            for name, fallback in fallbacks:
                so_far, other = builder.load(results), fallback()
                mended = builder.and_(v.is_nan(so_far), builder.not_(v.is_nan(other)))
                builder.store(builder.select(mended, other, so_far), results)
                self._count(name, mended, counted)
        return builder.load(results)

    def _count(self, name: str, mask: Any, counted: Any) -> None:
        builder, counts = self.builder, self._counts[name]
        ones = builder.zext(builder.and_(mask, counted), self._counter)
        builder.store(builder.add(builder.load(counts), ones), counts)


# --- The loops of a pass.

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
                filled = v.least(builder.sub(self.targets, first), INT(LINES))
                with v.loop(filled) as k:
                    sums = [partial(self._from_scratch, s, v.moved(first, k)) for s in self.inputs]
                    v.write(v.moved(square, k, self.size * LINES), self.results.of(sums, counted))
                self._write_lines(square, filled, sinks, first)

    def _from_scratch(self, source: _LineInput, t: Any) -> Any:
        terms = source.stencil(t, source.scratch, INT(8 * LINES), self.zeros)
        return source.reduced(terms, INT(0), "f8")

    def _read_lines(self, source: _LineInput, lines: list[tuple[Any, Any]]) -> None:
        """Copy an input's lines to the columns of its scratch array, as float64."""
        v, builder, size = self.v, self.builder, source.size
        starts = [self._place(source.nodes, o, source.length, i, size) for o, i in lines]
        with v.loop(source.length, LINES) as first:
            filled = v.least(builder.sub(source.length, first), INT(LINES))
            rows = v.moved(source.scratch, first, 8 * LINES)
            with builder.if_else(self._is_square(filled)) as (at_once, one_by_one):
                with at_once:
                    parts = [v.load(v.moved(s, first, size), LINES, source.dtype) for s in starts]
                    for k, row in enumerate(v.transposed(parts)):
                        v.write(v.moved(rows, k, 8 * LINES), row)
                with one_by_one, v.loop(filled) as k:
                    offset = builder.mul(v.moved(first, k), self.inner)
                    row = v.gather([v.moved(s, offset, size) for s in starts], source.dtype)
                    v.write(v.moved(rows, k, 8 * LINES), row)

    def _write_lines(self, square: Any, filled: Any, sinks: list[Any], first: Any) -> None:
        """Copy `square[filled, LINES]`, the results from target `first` on, to their lines."""
        v, builder, size = self.v, self.builder, self.size

        def row(k: Any) -> Any:
            return v.stored(v.moved(square, k, size * LINES), LINES, self.dtype)

        with builder.if_else(self._is_square(filled)) as (at_once, one_by_one):
            with at_once:
                parts = v.transposed([row(k) for k in range(LINES)])
                for sink, part in zip(sinks, parts, strict=True):
                    v.write(v.moved(sink, first, size), part)
                    v.prefetch(v.moved(sink, v.moved(first, _LINE_AHEAD), size))
            with one_by_one, v.loop(filled) as k:
                offset = builder.mul(v.moved(first, k), self.inner)
                v.scatter([v.moved(sink, offset, size) for sink in sinks], row(k))

    def _is_square(self, filled: Any) -> Any:
        """Whether each line has a whole, contiguous vector here, to transpose in registers."""
        contiguous = self.builder.icmp_signed("==", self.inner, INT(1))
        return self.builder.and_(contiguous, self.v.at_least(filled, LINES))

    def _place(self, array: Any, o: Any, length: Any, i: Any, size: int) -> Any:
        """The address of `array[o, 0, i]`, whose middle axis has this `length`."""
        before = self.builder.mul(self.builder.mul(o, length), self.inner)
        return self.v.moved(array, self.builder.add(before, i), size)


# --- Calling a pass from Python.


class CompiledPass:
    """One variant of the pass, loaded or compiled."""

    def __init__(self, variant: PassVariant) -> None:
        self._address = routine(line_pass, *variant)

    def __call__(
        self,
        inputs: Sequence[tuple[Array, Transfer]],
        axis: int,
        out: Array,
        bounds: tuple[float, float] | None = None,
    ) -> Tally:
        """Fill `out` from the variant's inputs, which differ from it in shape only along `axis`.

        All arrays are C-contiguous. Only a last pass counts anything.
        """
        inner = prod(out.shape[axis + 1 :])
        counts = np.zeros(len(COUNTS), np.int64)
        arguments: list[Array | int] = [prod(out.shape[:axis]), out.shape[axis], inner]
        arguments += [out, np.zeros(max(inner, LINES)), np.array(bounds or (), np.float64), counts]
        for nodes, transfer in inputs:
            scratch = aligned((nodes.shape[axis], LINES)) if inner < LINES else 0
            arguments += [nodes.shape[axis], nodes, transfer.entries, transfer.weights, scratch]
        run(self._address, arguments)
        by_name: dict[str, Any] = dict(zip(COUNTS, counts.tolist(), strict=True))
        return Tally(**by_name)
