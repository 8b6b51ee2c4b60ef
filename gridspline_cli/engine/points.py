"""A recipe's results at points.

If one block holds all the points' stencils, `BlockAtPoints.results` finishes them. If a stencil
spans several blocks, each gives `partial_sums` over the nodes that it holds, and `PartialSums` adds
those up. That is the paper's parallel scheme, and needs no overlap between blocks.
"""

from collections import Counter

import numpy as np

from gridspline_cli.engine.arrays import RESULT_TYPES, Array, Floats, Indices, Mask, Points
from gridspline_cli.engine.compiled_points import CompiledPoints
from gridspline_cli.engine.recipe import Bases, Recipe, Tally, value_counts
from gridspline_cli.engine.sums import PointSum, chosen
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.engine.variants import BATCH
from gridspline_cli.polynomials.scheme import Scheme

#: Nodes to sum that make it worth waking another thread: some tenths of a millisecond's work.
_SHARE_NODES = 1 << 19
#: The most points, and results, in one thread's turn. They bound its scratch arrays to tens of MB;
#: smaller turns would give the kernel's sort fewer neighbours to bring together.
_MOST_POINTS = 1 << 20
_MOST_RESULTS = 1 << 22


class BlockAtPoints:
    """A recipe applied to one block, which is laid out as for `PointSum`."""

    def __init__(self, recipe: Recipe, block: Array, held: tuple[int, ...]) -> None:
        self.recipe, self.block, self.held = recipe, block, held
        self._sums: dict[tuple[Scheme, ...], PointSum] = {}
        self._corners: PointSum | None = None
        self.first = self._sum_of(recipe.bases)
        self._compiled = CompiledPoints(recipe, self.first)

    def _sum_of(self, bases: Bases) -> PointSum:
        key = tuple(basis.scheme for basis in bases)
        if key not in self._sums:
            self._sums[key] = PointSum(bases, self.block, self.held, self.recipe.nus)
        return self._sums[key]

    def _tier(
        self, number: int, points: Points, steps: Array | None, out: Floats | None = None
    ) -> Floats:
        """The sums of one tier of the ladder."""
        bases = self.recipe.tiers[number]
        out = self._sum_of(bases)(points, out)
        if steps is not None:
            for step in (1, 2):
                if (rows := np.flatnonzero(steps == step)).size:
                    stepped = self._sum_of(self.recipe.stepped(bases, step))
                    out[:, rows] = stepped(chosen(points, rows))
        return out

    @property
    def corners(self) -> PointSum:
        """The linear value."""
        if self._corners is None:
            nus = ((0,) * len(self.held),)
            self._corners = PointSum(self.recipe.linear, self.block, self.held, nus)
        return self._corners

    def results(
        self,
        points: Points,
        threads: int,
        steps: Array | None = None,
        out: Array | None = None,
        counted: bool = False,
    ) -> tuple[Array, Tally]:
        """Finished results as `[nu, point, slice]`, for points whose stencils the block holds.

        `steps` (uint8) makes a point start at cubic (1) or linear (2) along the recipe's
        `stepped_axes`. `out` may be any float32 or float64 view of the results' shape. If
        `counted`, the tally also says how many of `out[0]` are "missing" and "negative".
        """
        count = len(points[0])
        self.first.expect(count)
        results = np.empty((len(self.recipe.nus), count, self.first.slices)) if out is None else out

        def share(rows: slice) -> Tally:
            part = results[:, rows]
            tally = self._finish(chosen(points, rows), _some(steps, rows), part)
            return tally + value_counts(part[0]) if counted else tally

        if count * self.first.nodes <= _SHARE_NODES:
            return results, share(slice(None))
        return results, sum(in_threads(share, self._shares(count, threads), threads), Counter())

    def partial_sums(
        self, points: Points, threads: int, steps: Array | None = None
    ) -> "PartialSums":
        """This block's share of all that the points' results may need."""
        count = len(points[0])
        sums = PartialSums(self.recipe, count, self.first.slices)
        # A block cannot know whether another holds a hole, so it sums every tier.
        for bases in self.recipe.tiers:
            self._sum_of(bases).expect(count)

        def share(rows: slice) -> None:
            for number, out in enumerate(sums.tiers):
                self._tier(number, chosen(points, rows), _some(steps, rows), out[:, rows])
            if sums.corners.size:
                sums.corners[:, rows] = self._corner_terms(chosen(points, rows))

        in_threads(share, self._shares(count, threads), threads)
        return sums

    def _shares(self, count: int, threads: int) -> list[slice]:
        """The threads' turns: runs of points, of equal length and as few as the limits allow."""
        most = min(_MOST_POINTS, max(_MOST_RESULTS // max(self.first.slices, 1), BATCH))
        turns = threads * max(-(-count // (threads * most)), 1)
        return ranges(count, max(-(-count // turns), _SHARE_NODES // max(self.first.nodes, 1), 1))

    def _finish(self, points: Points, steps: Array | None, out: Array) -> Tally:
        """Fill `out`, by the kernel where it can, and else in steps."""
        by_kernel = self.first.compiled and out.dtype in RESULT_TYPES
        tally = self._compiled.finish(points, steps, out) if by_kernel else None
        if tally is None:
            return self._finish_in_steps(points, steps, out)
        if (rows := self.first.rows_beyond(points)).size:
            beyond = out[:, rows]
            tally += self._finish_in_steps(chosen(points, rows), _some(steps, rows), beyond)
            out[:, rows] = beyond
        return tally

    def _finish_in_steps(self, points: Points, steps: Array | None, out: Array) -> Tally:
        sums = out if out.dtype == np.float64 else np.empty(out.shape)
        valid = np.isfinite(self._tier(0, points, steps, sums))
        tally = Counter() if valid.all() else self._repair(points, steps, sums, valid)
        if sums is not out:
            with np.errstate(over="ignore"):  # past the largest float32 is infinite, on both paths
                out[...] = sums
        return tally + self.recipe.bound(out[0], lambda: _extremes(self._corner_terms(points)))

    def _repair(self, points: Points, steps: Array | None, out: Floats, valid: Mask) -> Tally:
        """`Recipe.repair`, for only the points that lack a result."""
        rows = np.flatnonzero(~_all(valid))
        points = chosen(points, rows)
        if self.recipe.has_value and self.recipe.missing != "partial" and not np.isinf(out).any():
            # Most holes are wide. Where a corner is missing, no tier can help.
            hopeful = np.flatnonzero(~_all(np.isnan(self.corners(points))))
            if len(out) > 1:
                out[:, np.delete(rows, hopeful)] = np.nan
            rows, points = rows[hopeful], chosen(points, hopeful)
        results = out[:, rows]
        tally = self.recipe.repair(
            results,
            lambda number: self._tier(number, points, _some(steps, rows)),
            lambda: _valid_sums(self._corner_terms(points)),
            lambda: _on_node(self.recipe, points),
        )
        out[:, rows] = results
        return tally

    def _corner_terms(self, points: Points) -> Floats:
        """This block's share of `PartialSums.corners`."""
        terms = np.empty((4, len(points[0]), self.first.slices))
        for batch in self.corners.batches(len(points[0])):
            nodes, weights = self.corners.corners(chosen(points, batch))
            valid = np.isfinite(nodes) & (weights > 0)
            terms[0, batch] = (np.where(valid, nodes, 0) * weights).sum(axis=1)
            terms[1, batch] = (valid * weights).sum(axis=1)
            nodes = np.where(valid, nodes, np.nan)
            terms[2, batch], terms[3, batch] = np.fmin.reduce(nodes, 1), np.fmax.reduce(nodes, 1)
        return terms


class PartialSums:
    """The terms that add up over blocks, and from which results can be finished.

    `tiers[tier, nu, point, slice]` has the sums of every tier of the ladder. If the recipe needs
    them, `corners[term, point, slice]` has four terms of each cell's valid corners: their weighted
    sum, the sum of their weights, the least and the greatest.
    """

    def __init__(self, recipe: Recipe, count: int, slices: int) -> None:
        self.tiers = np.zeros((len(recipe.tiers), len(recipe.nus), count, slices))
        self.corners = np.zeros((4 if recipe.needs_corners else 0, count, slices))
        self.corners[2:] = np.nan

    def add(self, rows: Indices, other: "PartialSums") -> None:
        """Take in a block's sums for these points."""
        with np.errstate(invalid="ignore"):  # infinities of both signs
            self.tiers[:, :, rows] += other.tiers
        if self.corners.size:
            self.corners[:2, rows] += other.corners[:2]
            self.corners[2, rows] = np.fmin(self.corners[2, rows], other.corners[2])
            self.corners[3, rows] = np.fmax(self.corners[3, rows], other.corners[3])

    def results(self, recipe: Recipe, points: Points) -> tuple[Floats, Tally]:
        """Finish the results, once every block has been added."""
        out = self.tiers[0]
        tally = recipe.repair(
            out,
            self.tiers.__getitem__,
            lambda: _valid_sums(self.corners),
            lambda: _on_node(recipe, points),
        )
        return out, tally + recipe.bound(out[0], lambda: _extremes(self.corners))


def _valid_sums(terms: Floats) -> tuple[Floats, Floats]:
    return terms[0], terms[1]


def _extremes(terms: Floats) -> tuple[Floats, Floats]:
    return terms[2], terms[3]


def _on_node(recipe: Recipe, points: Points) -> Mask:
    return np.all([b.on_node(x) for b, x in zip(recipe.bases, points, strict=True)], 0)[:, None]


def _all(mask: Mask) -> Mask:
    """For each point of `mask[nu, point, slice]`, whether all is true."""
    return mask[0, :, 0] if mask.size == mask.shape[1] else np.asarray(mask.all(axis=(0, 2)))


def _some(steps: Array | None, rows: Indices | slice) -> Array | None:
    return None if steps is None else steps[rows]
