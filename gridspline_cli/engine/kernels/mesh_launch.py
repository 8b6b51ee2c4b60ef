"""Packs a mesh into the arrays that its kernels take."""

import numpy as np

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.engine.kernels.mesh_newton import DIRECTION, solver
from gridspline_cli.engine.kernels.mesh_search import search_points
from gridspline_cli.engine.mesh.boxes import BoxTree
from gridspline_cli.engine.mesh.inversion import Inversion
from gridspline_cli.engine.mesh.ladder import Ladder
from gridspline_cli.engine.mesh.search import Starts
from gridspline_cli.engine.mesh.space import Probes


class CompiledInversion(Inversion):
    """An `Inversion` whose search, and Newton's method on the first step, are compiled.

    Few points take a later step, so NumPy serves them, and one kernel less is compiled.
    """

    #: Larger than NumPy's, since no stencils are gathered and threads then seldom wait their turn.
    batch = 1 << 15

    def __init__(self, ladder: Ladder, tree: BoxTree) -> None:
        super().__init__(ladder, tree)
        cells, bases = ladder.cells, ladder.bases[0]
        self._nodes = tuple(n for d in cells.directions for n in (d.lead, d.lead + len(d.kept)))
        self._directions = np.array(
            [
                (basis.axis.start, basis.axis.size, basis.periodic, d.lead, basis.scheme.g)
                for basis, d in zip(bases, cells.directions, strict=True)
            ],
            DIRECTION,
        )
        self._tables = [np.ascontiguousarray(basis.table(0)) for basis in bases]
        self._search = search_points()
        if ladder.is_curved:
            self._solve = solver(*(n for basis in bases for n in (basis.width, basis.degree)))

    def search(self, probes: Probes) -> Starts:
        cells, tree = self.ladder.cells, self.tree
        starts = Starts.none(probes.places.shape[1])
        grid = cells.corners, cells.ranks, tree.boxes, tree.levels
        self._search(cells.handedness, self._nodes, *grid, tree.bounds(probes), *probes, *starts)
        return starts

    def solve(self, step: int, probes: Probes, start: Floats) -> Floats:
        if step or not self.ladder.is_curved:
            return super().solve(step, probes, start)
        cells, solved = self.ladder.cells, np.full(start.shape, np.nan)
        grid = self._directions, *self._tables, cells.corners, cells.handedness
        self._solve(*grid, cells.space.on_sphere, probes.places, probes.frames, start, solved)
        return solved
