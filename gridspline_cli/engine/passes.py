"""The passes that take a slab's nodes to its targets, one axis at a time, on either path."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import RESULT_TYPES, Array, aligned
from gridspline_cli.engine.transfer import Transfer
from gridspline_cli.engine.variants import PassVariant, Reduction

if TYPE_CHECKING:
    from gridspline_cli.engine.kernels.line_launch import CompiledPass

#: About how much more a result costs along the last axis, whose lines must first be transposed.
#: It only decides the order of passes, so a rough figure serves.
_LAST_AXIS_COST = 3


class PassInput(NamedTuple):
    """An array on its way to the targets, and the transfer of each axis that it has yet to take."""

    #: C-contiguous, and float32 or float64.
    nodes: Array
    transfers: dict[int, Transfer]
    reduction: Reduction = "sum"

    def signature(self, axis: int) -> tuple[Reduction, int, str]:
        """What a `PassVariant` along this axis must know of it."""
        return self.reduction, self.transfers[axis].width, self.nodes.dtype.str

    def cheapest_order(self) -> list[int]:
        """Its axes, those that shrink it most for their cost first, and those that grow it last."""

        def growth_by_cost(axis: int) -> float:
            targets, cost = self.transfers[axis].weights.shape
            if axis == max(self.transfers):
                cost *= _LAST_AXIS_COST
            return float((1 - self.nodes.shape[axis] / targets) / cost)

        return sorted(self.transfers, key=growth_by_cost)


class Passes:
    """Runs the passes that fill `results`, with stencils up to this `width`, all on one path."""

    def __init__(self, results: Array, width: int) -> None:
        self._kernels: dict[PassVariant, CompiledPass | None] = {}
        self._width = width
        self.compiled = results.dtype in RESULT_TYPES and self._record(results.size)

    def _record(self, results: int) -> bool:
        """Tell the hand-over of work on this many results, and ask whether to use the kernels."""
        seconds = handover.grid_seconds(results, self._width)
        return handover.worthwhile(("grid", self._width), seconds, needs_numba=False)

    def kernel(self, variant: PassVariant) -> "CompiledPass | None":
        """The compiled pass of this variant, or None if NumPy is to do the work."""

        def loader() -> "CompiledPass":
            from gridspline_cli.engine.kernels.line_launch import CompiledPass

            return CompiledPass(variant)

        if self.compiled and variant not in self._kernels:
            self._kernels[variant] = handover.loaded(loader)
        return self._kernels.get(variant)

    def along(self, source: PassInput, axes: Sequence[int]) -> PassInput:
        """Take these axes to their targets, in this order, in float64."""
        for axis in axes:
            shape = list(source.nodes.shape)
            shape[axis] = len(source.transfers[axis].weights)
            self._run(source, axis, nodes := aligned(tuple(shape)))
            rest = {a: transfer for a, transfer in source.transfers.items() if a != axis}
            source = PassInput(nodes, rest, source.reduction)
        return source

    def fill(self, source: PassInput, out: Array) -> Array:
        """Take all axes to their targets, into `out`, which is returned."""
        *early, last = source.cheapest_order()
        self._run(self.along(source, early), last, out)
        return out

    def fill_again(self, source: PassInput, out: Array) -> Array:
        """`fill`, for a fallback or a clip: unforeseen work, which brings the hand-over nearer."""
        self._record(out.size)
        return self.fill(source, out)

    def _run(self, source: PassInput, axis: int, out: Array) -> None:
        transfer = source.transfers[axis]
        if kernel := self.kernel(PassVariant((source.signature(axis),), out.dtype.str)):
            kernel([(source.nodes, transfer)], axis, out)
        else:
            transfer.apply(source.nodes, axis, out, source.reduction)
