"""Longitudes are angles: whether they close the circle, and where a regional run begins."""

import numpy as np

from gridspline_cli.engine.arrays import Floats

TURN = 360.0
#: A gap this many times as wide as every other is the outside of a regional grid.
_OPENING = 1.5


def is_full_circle(nodes: Floats) -> bool:
    """Whether the nodes go all the way round, in whatever order and convention."""
    gaps = np.sort(_gaps(np.sort(nodes % TURN)))
    return len(gaps) > 1 and bool(gaps[-1] < _OPENING * gaps[-2])


def unbroken(nodes: Floats) -> Floats:
    """A regional grid's nodes, moved by a turn where that closes a gap at the seam.

    >>> unbroken(np.array([0.0, 10, 340, 350]))
    array([  0.,  10., -20., -10.])
    """
    ordered = np.sort(nodes)
    if (widest := int(_gaps(ordered).argmax())) == len(nodes) - 1:
        return nodes
    west = nodes > ordered[widest]
    return nodes - TURN * west if ordered[-1] > TURN / 2 else nodes + TURN * ~west


def nearest_turn(x: Floats, centre: Floats | float) -> Floats:
    """Each angle, moved by whole turns to lie nearest to `centre`."""
    return x - TURN * np.round(np.where(np.isfinite(x), x - centre, 0) / TURN)


def _gaps(ordered: Floats) -> Floats:
    return np.diff(ordered, append=ordered[0] + TURN)
