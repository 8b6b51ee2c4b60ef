"""A recipe's results at points: from one block that holds all, or from many, as partial sums."""

from collections import Counter
from math import prod

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask, Points
from gridspline_cli.engine.recipe import Bases, Recipe, Tally, value_counts
from gridspline_cli.engine.sums import PointSum, chosen
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.polynomials.scheme import Scheme

#: Nodes to sum that make it worth waking another thread; the most points in one thread's turn.
_SHARE_NODES = 1 << 19
_MOST_POINTS = 1 << 20


class BlockAtPoints:
    """A recipe applied to one block, laid out as for `PointSum`."""

    def __init__(self, recipe: Recipe, block: Array, held: tuple[int, ...]) -> None:
        self.recipe, self.block, self.held = recipe, block, held
        self._sums: dict[tuple[Scheme, ...], PointSum] = {}
        self._corners: PointSum | None = None
        self.first = self._sum_of(recipe.bases)
        self._nodes = prod(self.first.layout.widths) * self.first.slices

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
            sums = part if out is None else np.empty(part.shape)
            tally = self._finish(chosen(points, rows), _some(steps, rows), sums)
            if sums is not part:
                part[...] = sums
            return tally + value_counts(part[0]) if counted else tally

        if count * self._nodes <= _SHARE_NODES:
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
        size = max(-(-count // threads), _SHARE_NODES // max(self._nodes, 1), 1)
        return ranges(count, min(size, _MOST_POINTS))

    def _finish(self, points: Points, steps: Array | None, out: Floats) -> Tally:
        self._tier(0, points, steps, out)
        valid = np.isfinite(out)
        tally = Counter() if valid.all() else self._repair(points, steps, out, valid)
        if self.recipe.clip is not None:
            tally += self.recipe.bound(out[0], lambda: _extremes(self._corner_terms(points)))
        return tally

    def _repair(self, points: Points, steps: Array | None, out: Floats, valid: Mask) -> Tally:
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
        """Of each cell's valid corners: weighted sum, sum of weights, least and greatest."""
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
    """Terms that add up over blocks: the paper's parallel scheme, extended to the fallback."""

    def __init__(self, recipe: Recipe, count: int, slices: int) -> None:
        self.tiers = np.zeros((len(recipe.tiers), len(recipe.nus), count, slices))
        self.corners = np.zeros((4 * recipe.needs_corners, count, slices))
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
