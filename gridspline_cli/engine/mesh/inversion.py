"""From points to their positions: the search, then Newton's method down the ladder."""

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.engine.mesh import newton
from gridspline_cli.engine.mesh.boxes import ALLOWANCE, BoxTree
from gridspline_cli.engine.mesh.ladder import BILINEAR, Ladder
from gridspline_cli.engine.mesh.search import INSIDE, Starts, search
from gridspline_cli.engine.mesh.space import Probes


class Inversion:
    """The inverse of a ladder's map, in NumPy. Positions are `[2, point]`, and NaN if unknown."""

    #: Points to work on at once. Their stencils then take about 10 MB.
    batch = 1 << 13

    def __init__(self, ladder: Ladder, tree: BoxTree) -> None:
        self.ladder, self.tree = ladder, tree

    def search(self, probes: Probes) -> Starts:
        """Each point's node or cell."""
        return search(self.ladder.cells, self.tree, probes)

    def solve(self, step: int, probes: Probes, start: Floats) -> Floats:
        """Newton's method on one step of the ladder."""
        return newton.newton_positions(self.ladder, step, probes, start)

    def invert(self, probes: Probes) -> tuple[Floats, Array]:
        """The points' positions and steps. A position may lie a little beyond the outer edge."""
        ladder, cells = self.ladder, self.ladder.cells
        starts = self.search(probes)
        positions = np.full(starts.fractions.shape, np.nan)
        steps = np.zeros(len(starts.on_node), np.uint8)

        rows = np.flatnonzero(starts.on_node)
        for x, lines, leaves in zip(positions, cells.lines, starts.leaves, strict=True):
            x[rows] = lines[leaves[rows]]
        steps[rows] = ladder.steps[cells.at(positions[:, rows])]

        in_cell = ~starts.on_node & (starts.leaves[0] >= 0)
        starts = starts.chosen(in_cell)
        taken = ladder.steps[tuple(starts.leaves)]
        start = self._positions(starts, np.clip(starts.fractions, 0, 1))
        solved = self.descend(probes.chosen(in_cell), start, taken, BILINEAR - 1)
        if (last := taken == BILINEAR).any():
            _put(solved, last, self._bilinear(starts.chosen(last)))
        # A point on a side must give no weight to the nodes off it, which may be missing.
        whole = np.rint(solved)
        np.copyto(solved, whole, where=np.abs(solved - whole) <= INSIDE)
        _put(positions, in_cell, solved)
        steps[in_cell] = taken
        return positions, steps

    def descend(self, probes: Probes, start: Floats, steps: Array, last: int) -> Floats:
        """Solve from `start`, on each point's step or a later one up to `last`, updating `steps`.

        A solution stands if the cell that it is in bears its step. That cell may bear a wider
        scheme too, so no point falls between two cells that draw their common side differently.
        Points that are left have no position, and the step after `last`.
        """
        ladder, positions = self.ladder, np.full(start.shape, np.nan)
        for step in range(last + 1):
            if not (due := steps == step).any():
                continue
            solved = self.solve(step, probes.chosen(due), start.compress(due, axis=1))
            failed = np.isnan(solved[0])
            cell = ladder.cells.at(np.where(failed, 0, solved))
            failed |= ladder.steps[cell] > step if step < BILINEAR else ~ladder.cells.usable[cell]
            np.copyto(solved, np.nan, where=failed)
            _put(positions, due, solved)
            steps[due] += failed
        return positions

    def _positions(self, starts: Starts, fractions: Floats) -> Floats:
        parts = zip(self.ladder.cells.lines, starts.leaves, fractions, strict=True)
        return np.array([lines[cell] + np.diff(lines)[cell] * t for lines, cell, t in parts])

    def _bilinear(self, starts: Starts) -> Floats:
        """The positions on the last step, whose map the search has inverted exactly.

        That holds within the cell and beyond the outer edge. A point just past any other side is
        put on it.
        """
        cells, fractions = self.ladder.cells, starts.fractions
        within = np.clip(fractions, 0, 1)
        within[np.abs(fractions - within) > ALLOWANCE] = np.nan
        for k, (cell, direction) in enumerate(zip(starts.leaves, cells.directions, strict=True)):
            if not direction.periodic:
                outward = np.where(fractions[k] < 0, cell == 0, cell == cells.usable.shape[k] - 1)
                within[k, outward] = fractions[k, outward]
        within[:, np.isnan(within).any(axis=0)] = np.nan
        return self._positions(starts, within)


def _put(positions: Floats, chosen: Mask, values: Floats) -> None:
    # Row by row is several times as fast as a mask on the last of two axes.
    positions[0][chosen], positions[1][chosen] = values
