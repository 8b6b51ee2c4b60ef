"""Longitudes are angles: whether they close the circle, and where a regional run begins."""

import numpy as np

from gridspline_cli.engine.arrays import Floats

TURN = 360.0
#: A gap this many times as wide as every other is the outside of a regional grid.
_OPENING = 1.5
#: The same, if the grid has its first meridian again at its end, which shows that it is meant to
#: be global. A Pacific region cut from such a grid has both too, but a far wider gap.
_OPENING_IF_CLOSED = 4.5
#: A degree in float32 is good to this.
_SAME_MERIDIAN = 1e-4


def is_full_circle(nodes: Floats) -> bool:
    """Whether the nodes go all the way round, in whatever order and convention."""
    gaps = np.sort(_gaps(np.sort(nodes % TURN)))
    if len(gaps) < 2:
        return False
    is_closed = np.ptp(nodes) >= TURN - _SAME_MERIDIAN
    return bool(gaps[-1] < (_OPENING_IF_CLOSED if is_closed else _OPENING) * gaps[-2])


def unbroken_longitudes(nodes: Floats) -> Floats:
    """A regional grid's nodes, moved by a turn where that closes a gap at the seam.

    >>> unbroken_longitudes(np.array([0.0, 10, 340, 350]))
    array([  0.,  10., -20., -10.])
    """
    ordered = np.sort(nodes)
    if (widest := int(_gaps(ordered).argmax())) == len(nodes) - 1:
        return nodes
    west = nodes > ordered[widest]
    if ordered[-1] > TURN / 2:
        return np.where(west, nodes - TURN, nodes)
    return np.where(west, nodes, nodes + TURN)


def nearest_turn(x: Floats, centre: Floats | float) -> Floats:
    """Each angle, moved by whole turns to lie nearest to `centre`."""
    return x - TURN * np.round(np.where(np.isfinite(x), x - centre, 0) / TURN)


def _gaps(ordered: Floats) -> Floats:
    """The angle from each ascending node to the next, and from the last round to the first."""
    return np.diff(ordered, append=ordered[0] + TURN)
