"""From points to their positions within the usable cells: the search, then Newton's method."""

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.mesh.boxes import ALLOWANCE, BoxTree
from gridspline_cli.engine.mesh.ladder import BILINEAR, Ladder
from gridspline_cli.engine.mesh.newton import descend
from gridspline_cli.engine.mesh.search import INSIDE, Starts, search
from gridspline_cli.engine.mesh.space import Probes


def invert(ladder: Ladder, tree: BoxTree, probes: Probes) -> tuple[Floats, Array]:
    """The positions `[2, point]` and the steps of the points.

    A position is NaN if no usable cell is near. It may lie beyond the grid's outer edge.
    """
    cells = ladder.cells
    starts = search(cells, tree, probes)
    positions, steps = np.full(starts.fractions.shape, np.nan), np.zeros(len(starts.on_node), "u1")

    rows = np.flatnonzero(starts.on_node)
    positions[:, rows] = [
        lines[k] for lines, k in zip(cells.lines, starts.leaves[:, rows], strict=True)
    ]
    steps[rows] = ladder.steps[cells.at(positions[:, rows])]

    rows = np.flatnonzero(~starts.on_node & (starts.leaves[0] >= 0))
    starts = Starts(*(part[..., rows] for part in starts))
    taken = ladder.steps[tuple(starts.leaves)]
    start, bilinear = _bilinear_positions(ladder, starts)
    solved = descend(ladder, probes.chosen(rows), start, taken, BILINEAR - 1)
    solved = np.where(taken == BILINEAR, bilinear, solved)
    whole = np.rint(solved)
    positions[:, rows], steps[rows] = (
        np.where(np.abs(solved - whole) <= INSIDE, whole, solved),
        taken,
    )
    return positions, steps


def _bilinear_positions(ladder: Ladder, starts: Starts) -> tuple[Floats, Floats]:
    """Where Newton's method starts, and the answer if it is not used.

    The search has inverted the bilinear map exactly. That holds within the cell, and beyond the
    grid's outer edge; a point just past any other side is put on it.
    """
    start, answer = np.empty((2, *starts.fractions.shape))
    for k, (cell, fraction) in enumerate(zip(starts.leaves, starts.fractions, strict=True)):
        lines, bounded = ladder.cells.lines[k], not ladder.cells.directions[k].periodic
        low, width = lines[cell], lines[cell + 1] - lines[cell]
        within = np.clip(fraction, 0, 1)
        outward = bounded & np.where(fraction < 0, cell == 0, cell == len(lines) - 2)
        kept = np.where(np.abs(fraction - within) <= ALLOWANCE, within, np.nan)
        start[k] = low + width * within
        answer[k] = low + width * np.where(outward, fraction, kept)
    answer[:, np.isnan(answer).any(axis=0)] = np.nan
    return start, answer
