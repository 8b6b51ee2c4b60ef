"""The compile-time constants of a point kernel. Finding them needs no Numba."""

from typing import NamedTuple

from gridspline_cli.engine.arrays import Array, Nu
from gridspline_cli.engine.weights import Basis

#: Points whose weights are computed together; their scratch stays in the first-level cache.
BATCH = 128
_MOST_PACKED = 4


class Layout(NamedTuple):
    """What one compiled sum is made for. Axes go from the largest stride to the smallest."""

    dtype: str
    widths: tuple[int, ...]
    nus: tuple[Nu, ...]
    #: Components that lie side by side at each node, and are summed in one vector.
    packed: int
    #: 1 or -1 if a stencil's last axis is contiguous, in that direction; else 0.
    direction: int

    @property
    def lanes(self) -> int:
        """The room that one set of weights takes: a power of two."""
        return 1 << (max(self.widths) - 1).bit_length()

    @property
    def slots(self) -> list[tuple[int, int]]:
        """The (axis, order) of each set of weights; derivatives share those that they can."""
        return sorted({pair for nu in self.nus for pair in enumerate(nu)})


def layout_of(
    bases: tuple[Basis, ...], block: Array, nus: tuple[Nu, ...]
) -> tuple[Layout, list[int]]:
    """The layout for sums over `block`, and the order in which it takes the axes."""
    strides, size = block.strides, block.itemsize
    order = sorted(range(len(bases)), key=lambda a: (block.shape[a] > 1, -abs(strides[a])))
    packs = block.ndim > len(bases) and block.shape[-1] <= _MOST_PACKED and strides[-1] == size
    packed = block.shape[-1] if packs else 1
    last = strides[order[-1]]
    layout = Layout(
        dtype=block.dtype.str,
        widths=tuple(int(bases[a].width) for a in order),
        nus=tuple(tuple(int(nu[a]) for a in order) for nu in nus),
        packed=packed,
        direction=last // abs(last) if abs(last) == packed * size else 0,
    )
    return layout, order
