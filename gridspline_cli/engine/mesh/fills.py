"""Nodes whose coordinates are an undeclared fill value that could also be a place.

Ocean models leave (0, 0) or (-1, -1) where a processor had only land. Yet a grid may have a true
node at 0N 0E, so each such node is tested against the lines of nodes that lead up to it.
"""

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.engine.mesh.space import lengths

#: How far a true node may lie from where a line of nodes points, in that line's last step. A node
#: beside its equals must fit closely; a lone one only be near, as the grid may be irregular.
_FIT_AMONG_EQUALS = 0.5
_FIT_ALONE = 3.0
#: A file has one or two fill values. More repeated pairs are coordinates that were rounded away.
_MOST_FILL_VALUES = 4
_DIRECTIONS = ((0, 1), (0, -1), (1, 0), (-1, 0))


def filled_nodes(first: Array, second: Array, places: Floats, on_sphere: bool) -> Mask:
    """Which nodes `[j, i]` hold (0, 0), or a pair that fills a whole cell, and do not belong there.

    `places` is NaN where the coordinates are impossible.
    """
    suspect = (first == 0) & (second == 0)
    if not on_sphere:
        # The centre of a polar grid is a whole outer line of zeros.
        for line in (suspect[0], suspect[-1], suspect[:, 0], suspect[:, -1]):
            if line.all() and suspect.sum() == len(line):
                line[:] = False
    collapsed = _collapsed_cells(first) & _collapsed_cells(second) & ~np.isnan(places[0, 1:, 1:])
    for _ in range(_MOST_FILL_VALUES):
        if not collapsed.any():
            break
        node = np.unravel_index(collapsed.argmax(), collapsed.shape)
        suspect |= (first == first[node]) & (second == second[node])
        collapsed &= ~suspect[1:, 1:]
    if suspect.any():
        suspect[suspect] = ~_fitting(places, suspect)
    return suspect


def _collapsed_cells(x: Array) -> Mask:
    corner = x[:-1, :-1]
    return (corner == x[1:, :-1]) & (corner == x[:-1, 1:]) & (corner == x[1:, 1:])


def _fitting(places: Floats, suspect: Mask) -> Mask:
    """For each suspect node, whether it continues a line of two sound nodes."""
    j, i = np.nonzero(suspect)
    sound, padded = np.pad(~suspect & ~np.isnan(places[0]), 2), np.pad(suspect, 2)
    misfit = np.full(len(j), np.nan)
    alone = np.ones(len(j), bool)
    for dj, di in _DIRECTIONS:
        alone &= ~padded[j + 2 + dj, i + 2 + di]
        rows = np.flatnonzero(sound[j + 2 + dj, i + 2 + di] & sound[j + 2 + 2 * dj, i + 2 + 2 * di])
        own, near, far = (places[:, j[rows] + k * dj, i[rows] + k * di] for k in range(3))
        misfit[rows] = np.fmin(misfit[rows], lengths(2 * near - far - own) / lengths(near - far))
    return np.where(alone, ~(misfit > _FIT_ALONE), misfit < _FIT_AMONG_EQUALS)
