"""What each variant of a compiled routine is made for. Working that out needs no Numba.

A variant's fields are constants in the generated code, and its name in the disk cache.
"""

from typing import Literal, NamedTuple

from gridspline_cli.engine.arrays import Array, Nu
from gridspline_cli.engine.weights import Basis

#: Points whose weights are computed together. For a 3-D quintic those take 24 KB, and so stay in
#: a first-level cache of 32 KB.
BATCH = 128
#: The most components that are summed in one vector: enough for a velocity or a complex number.
#: More would not fit the registers, and are summed one after another, as slices are.
_MOST_PACKED = 4

#: How a pass along an axis of a grid combines a stencil's nodes. Extremes skip NaN.
Reduction = Literal["sum", "min", "max"]
#: What a routine does with the results at points: "sum" writes them all; "mend" replaces those
#: that are missing; "partial" and "clip" apply those rules from the corners of the cell.
PointTask = Literal["sum", "mend", "partial", "clip"]


class PointVariant(NamedTuple):
    """A sum at points. Its axes go from the largest stride in memory to the smallest."""

    #: NumPy's code for the block's type.
    dtype: str
    #: The entries in a stencil along each axis.
    widths: tuple[int, ...]
    nus: tuple[Nu, ...]
    #: Components that lie side by side at each node, and are summed in one vector.
    packed: int
    #: 1 or -1 if a stencil's last axis is contiguous, in that direction; else 0.
    direction: int

    @property
    def lanes(self) -> int:
        """The numbers set aside for one set of weights: the widest, up to a power of two."""
        return 1 << (max(self.widths) - 1).bit_length()

    @property
    def slots(self) -> list[tuple[int, int]]:
        """The (axis, order) of each set of weights; derivatives share those that they can."""
        return sorted({pair for nu in self.nus for pair in enumerate(nu)})


class PointStage(NamedTuple):
    """One thing that the kernel does to each batch of points: a task, for those of one step."""

    bases: tuple[Basis, ...]
    task: PointTask = "sum"
    step: int = 0


def axis_order(block: Array, rank: int) -> list[int]:
    """A block's interpolated axes, from the largest stride to the smallest."""
    return sorted(range(rank), key=lambda a: (block.shape[a] > 1, -abs(block.strides[a])))


def point_variant(bases: tuple[Basis, ...], block: Array, nus: tuple[Nu, ...]) -> PointVariant:
    """The variant that sums these derivatives over `block`."""
    strides, size, order = block.strides, block.itemsize, axis_order(block, len(bases))
    packs = block.ndim > len(bases) and block.shape[-1] <= _MOST_PACKED and strides[-1] == size
    packed = block.shape[-1] if packs else 1
    last = strides[order[-1]]
    return PointVariant(
        dtype=block.dtype.str,
        widths=tuple(int(bases[a].width) for a in order),
        nus=tuple(tuple(int(nu[a]) for a in order) for nu in nus),
        packed=packed,
        direction=last // abs(last) if abs(last) == packed * size else 0,
    )


class PassVariant(NamedTuple):
    """A pass along one axis of a grid, from one array or several to one.

    The inputs come in this order: the tiers of the ladder; if `partial`, the linear sums of the
    valid corners and of their weights; and if `clip` is "cell", the least and greatest corners.
    """

    #: Of each input: its reduction, the width of its stencils and NumPy's code for its type.
    inputs: tuple[tuple[Reduction, int, str], ...]
    #: NumPy's code for the results' type.
    dtype: str
    #: Whether this pass is the last, and so counts its results.
    last: bool = False
    partial: bool = False
    clip: Literal["none", "bounds", "cell"] = "none"
