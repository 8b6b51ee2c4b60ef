"""The constants for which compiled loops are generated.

An inner loop is fast only if the stencil's widths, the types and the layout in memory are known
when it is compiled. So `kernels/` generates one loop for each combination, or *variant*, and keeps
it on disk under a name made from the variant's fields. `PointVariant` describes a sum at points,
and `PassVariant` a sum along one axis of a grid.

They stand outside `kernels/` because the NumPy path needs them to decide whether compiled code is
worth loading (see `handover`), and must not import a compiler to do so.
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
#: What a loop does at each point. "sum" writes the stencil's sum. "mend" replaces a missing result
#: by the sum of a narrower stencil. "partial" replaces one by the weighted mean of the cell's valid
#: corners. "clip" keeps a result within the range of those corners.
PointTask = Literal["sum", "mend", "partial", "clip"]


class PointVariant(NamedTuple):
    """The shape of a sum at points. Its axes go from the largest stride in memory to the smallest.

    A 2-D cubic's value, from a C-ordered float32 map, is `("<f4", (4, 4), ((0, 0),), 1, 1)`.
    """

    #: NumPy's code for the block's type.
    dtype: str
    #: The entries in a stencil along each axis.
    widths: tuple[int, ...]
    #: For each result that is wanted, the order of its derivative along each axis.
    nus: tuple[Nu, ...]
    #: Components that lie side by side at each node, and are summed in one vector.
    packed: int
    #: 1 or -1 if a stencil's last axis is contiguous, in that direction; else 0.
    direction: int

    @property
    def lanes(self) -> int:
        """The length of the vector that holds one axis' weights: a power of two that fits all."""
        return 1 << (max(self.widths) - 1).bit_length()

    @property
    def slots(self) -> list[tuple[int, int]]:
        """The (axis, order) of each vector of weights that a point needs.

        Derivatives share them: a 2-D value and its gradient need four, not six.
        """
        return sorted({pair for nu in self.nus for pair in enumerate(nu)})


class PointStage(NamedTuple):
    """One task that the kernel does on each batch of points, with the stencils of `bases`.

    It takes only the points of this `step`. That is 0, except where a curvilinear grid is too rough
    for the scheme, and its points must start at cubic (1) or linear (2).
    """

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
    """The shape of a pass, which takes one axis of a grid from its nodes to its targets.

    Most passes have one input array. The last also mends and clips the results, and so may have
    several, in this order: the field for each scheme to try, widest first; if `partial`, what gives
    the linear sums of the valid corners and of their weights; and if `clip` is "cell", what gives
    the least and the greatest corner.
    """

    #: Of each input: its reduction, the width of its stencils and NumPy's code for its type.
    inputs: tuple[tuple[Reduction, int, str], ...]
    #: NumPy's code for the results' type.
    dtype: str
    #: Whether this pass is the last, and so counts its results.
    last: bool = False
    partial: bool = False
    clip: Literal["none", "bounds", "cell"] = "none"
