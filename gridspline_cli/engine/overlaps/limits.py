"""Keeping an old cell's overlaps within bounds, without changing its total.

The two functions take plain numbers, so that kernels can compile them as they stand.
"""

from math import inf
from typing import NamedTuple

from gridspline_cli.engine.recipe import Clip


class Limits(NamedTuple):
    """What bounds the overlaps: a range and, if `by_neighbours`, that of the cells around."""

    low: float = -inf
    high: float = inf
    by_neighbours: bool = False

    @classmethod
    def of(cls, clip: Clip) -> "Limits":
        """The limits that a `clip` asks for."""
        return cls(by_neighbours=clip == "cell") if clip is None or clip == "cell" else cls(*clip)

    @property
    def is_range(self) -> bool:
        """Whether there is a least or a greatest value."""
        return (self.low, self.high) != (-inf, inf)


def allowed_range(least: float, greatest: float, limits: Limits) -> tuple[float, float]:
    """The bounds in a cell, given the range of its own mean and its neighbours'.

    Where none of those is negative, no overlap may be. That keeps rain positive with no flag.
    """
    if limits.by_neighbours:
        return least, greatest
    return max(limits.low, 0.0 if least >= 0 else -inf), limits.high


def damping(below: float, above: float, lowest: float, highest: float) -> float:
    """The factor, from 0 to 1, that brings deviations from `lowest` to `highest` within bounds.

    The bounds lie `below` <= 0 and `above` >= 0 from the cell's mean.

    >>> damping(-1.0, 5.0, -4.0, 2.0)
    0.25
    """
    down = below / lowest if lowest < below else 1.0
    up = above / highest if highest > above else 1.0
    return min(down, up)
