"""Interpolation at scattered points, from a block of the field that is in memory.

`PointSum` is the bare sum: each point's stencil of nodes, times the product of its weights along
each axis. `BlockAtPoints` adds a `Recipe`'s rules: where a stencil meets a missing node it tries
the narrower schemes (the *tiers* of the recipe's *ladder*), and then it clips. Both run on NumPy,
until enough work has been asked of them to pay for the kernel in `kernels/points`.

If one block holds all the points' stencils, `BlockAtPoints.results` finishes them. If a stencil
spans several blocks, each gives `partial_sums` over the nodes that it holds, and `PartialSums` adds
those up. That is the paper's parallel scheme, and needs no overlap between blocks.

Results are `[nu, point, slice]`: a derivative, a point, and a node of the axes that are carried
along, such as one time and level.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import RESULT_TYPES, Array, Floats, Indices, Mask, Nu, Points
from gridspline_cli.engine.recipe import Bases, Recipe, Tally, clip_between, value_counts
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.engine.variants import BATCH, PointStage, PointTask, point_variant
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import Scheme

if TYPE_CHECKING:
    from gridspline_cli.engine.kernels.points import Launcher


# --- The bare sum.

#: Nodes that NumPy gathers at once: 1 MB of float64, about a second-level cache. Fewer would spend
#: more of the time in Python.
_GATHERED = 1 << 17


class PointSum:
    """Weighted sums over a block, in which a node of zero weight does not count.

    The block's first axes are the bases'; each position on the others is a *slice*, such as one
    time and level. Along each of the bases' axes it holds the entries from `held` on, even across a
    seam, and the nodes that it lacks add nothing. It may have any strides and any real type, and is
    never copied.
    """

    def __init__(
        self, bases: tuple[Basis, ...], block: Array, held: tuple[int, ...], nus: tuple[Nu, ...]
    ) -> None:
        self.bases, self.block, self.held, self.nus = bases, block, held, nus
        self.slices = prod(block.shape[len(bases) :])
        self._variant = point_variant(bases, block, nus)
        #: The nodes that one point reads, over all slices.
        self.nodes = prod(self._variant.widths) * self.slices
        #: Whether enough work has been asked of these sums for the kernel to do them.
        self.compiled = False
        loadable = block.dtype.kind != "f" or block.dtype.newbyteorder("=") in RESULT_TYPES
        self._compilable = loadable and all(basis.tabulated for basis in bases)
        self._answers_beyond = any(
            axis.outside in ("clamp", "extrapolate") or axis.domain != (axis.start, axis.stop)
            for axis in (basis.axis for basis in bases)
        )

    def expect(self, count: int) -> None:
        """Announce `count` points, which may make it worth turning to the kernel."""
        if self._compilable and not self.compiled:
            nodes = self.nodes * len(self.nus)
            seconds = handover.point_seconds(count, self._variant.widths, nodes)
            self.compiled = handover.worthwhile(self._variant, seconds)

    def __call__(self, points: Points, out: Floats | None = None) -> Floats:
        """The sums, as `[nu, point, slice]`. A caller that gives `out` has called `expect`."""
        if out is None:
            self.expect(len(points[0]))
            out = np.empty((len(self.nus), len(points[0]), self.slices))
        if not self.compiled or self._launcher is None:
            self._with_numpy(points, out)
            return out
        self._launcher.run(self._launcher.arranged(points), out)
        if (rows := self.rows_beyond(points)).size:
            beyond = np.empty((len(self.nus), len(rows), self.slices))
            self._with_numpy(chosen(points, rows), beyond)
            out[:, rows] = beyond
        return out

    def rows_beyond(self, points: Points) -> Indices:
        """The points past the end nodes, if such have answers. The kernel leaves them to NumPy."""
        if not self._answers_beyond:
            return np.empty(0, np.int64)
        pairs = zip(self.bases, points, strict=True)
        return np.flatnonzero(np.any([basis.axis.is_beyond(x) for basis, x in pairs], axis=0))

    def launcher(
        self, stages: Sequence[PointStage], nus: tuple[Nu, ...], dtype: np.dtype[Any]
    ) -> "Launcher | None":
        """The kernel, set up for these stages over this block; None if it cannot be loaded."""

        def loader() -> "Launcher":
            from gridspline_cli.engine.kernels.points import Launcher

            return Launcher(stages, self.block, self.held, nus, dtype)

        return handover.loaded(loader)

    @cached_property
    def _launcher(self) -> "Launcher | None":
        return self.launcher([PointStage(self.bases)], self.nus, np.dtype(np.float64))

    def corners(self, points: Points) -> tuple[Floats, Floats]:
        """Each stencil's `nodes[point, node, slice]` and `weights[point, node, 1]`, for the value.

        A point past the end nodes counts as on them.
        """
        stencils = [self._stencil(a, x, 0, within=True) for a, x in enumerate(points)]
        weights = np.ones((len(points[0]), 1))
        for _, factor in stencils:
            size = weights.shape[1] * factor.shape[1]
            weights = (weights[:, :, None] * factor[:, None, :]).reshape(len(factor), size)
        nodes = self._gather([entries for entries, _ in stencils])
        return nodes.reshape(*weights.shape, self.slices), weights[..., None]

    def batches(self, count: int) -> list[slice]:
        """Batches of points whose stencils NumPy can gather in little memory."""
        return ranges(count, max(_GATHERED // max(self.nodes, 1), 1))

    def _with_numpy(self, points: Points, out: Floats) -> None:
        """Weights serve all slices, so they are found for more points at once than nodes are."""
        slots = {pair for nu in self.nus for pair in enumerate(nu)}  # (axis, order)
        for rows in ranges(len(points[0]), max(_GATHERED // prod(self._variant.widths), 1)):
            stencils = {(a, k): self._stencil(a, points[a][rows], k) for a, k in slots}
            for batch in self.batches(rows.stop - rows.start):
                gathered: list[Indices] = []
                for result, nu in zip(out[:, rows], self.nus, strict=True):
                    entries = [stencils[pair][0][batch] for pair in enumerate(nu)]
                    # Derivatives share their nodes, except past the end ones.
                    if not (gathered and all(map(np.array_equal, entries, gathered))):
                        gathered, nodes = entries, self._gather(entries)
                    weights = [stencils[pair][1][batch] for pair in enumerate(nu)]
                    result[batch] = _contracted(nodes, weights)

    def _stencil(
        self, axis: int, x: Floats, order: int, within: bool = False
    ) -> tuple[Indices, Floats]:
        """`Basis.stencil`, with entries counted from the block's first."""
        entries, weights = self.bases[axis].stencil(x, order, within)
        if self.block.shape[axis] < self.bases[axis].length:
            entries = (entries - self.held[axis]) % self.bases[axis].length
            lacking = entries >= self.block.shape[axis]
            entries[lacking], weights[lacking] = 0, 0
        return entries, weights

    def _gather(self, entries: list[Indices]) -> Floats:
        """Each point's stencil, as `[point, k0, k1, .., slice]`."""
        rank, count = len(entries), len(entries[0])
        index = tuple(
            e.reshape(count, *[1] * a, e.shape[1], *[1] * (rank - 1 - a))
            for a, e in enumerate(entries)
        )
        # One flat index is much faster than several, but `take` would copy any other block whole.
        if self.block.flags.c_contiguous and self.block.flags.aligned:
            flat = index[0]
            for along, size in zip(index[1:], self.block.shape[1:rank], strict=True):
                flat = flat * size + along
            rows = self.block.reshape(prod(self.block.shape[:rank]), self.slices)
            nodes = rows.take(flat, axis=0).astype(np.float64, copy=False)
        else:
            nodes = self.block[index].astype(np.float64, copy=False)
        return nodes.reshape(*nodes.shape[: rank + 1], self.slices)


def chosen(points: Points, rows: Indices | slice) -> Points:
    """Some of the points."""
    return tuple([x[rows] for x in points])


def _contracted(nodes: Floats, weights: list[Floats]) -> Floats:
    """Sum `nodes[point, k0, k1, .., slice]` over each k in turn."""
    for factor in weights:
        if not (counts := factor != 0).all():
            nodes = np.where(counts.reshape(counts.shape + (1,) * (nodes.ndim - 2)), nodes, 0)
        nodes = np.einsum("pk,pk...->p...", factor, nodes)
    return nodes


# --- A recipe's results: sums, mended and clipped.

#: Nodes to sum that make it worth waking another thread: some tenths of a millisecond's work.
_THREAD_NODES = 1 << 19
#: The most points, and results, in a thread's batch. They bound its scratch arrays to tens of MB;
#: smaller batches would give the kernel's sort fewer neighbours to bring together.
_MOST_POINTS = 1 << 20
_MOST_RESULTS = 1 << 22


class BlockAtPoints:
    """A recipe applied to one block, at any number of sets of points.

    The block's first axes are those of the recipe's bases, and along each it starts at the entry
    `held`. Its other axes are the slices. The sums and kernels are set up on first need, and kept.
    """

    def __init__(self, recipe: Recipe, block: Array, held: tuple[int, ...]) -> None:
        self.recipe, self.block, self.held = recipe, block, held
        self._sums: dict[tuple[Scheme, ...], PointSum] = {}
        self._launchers: dict[Any, Launcher | None] = {}
        #: The sums of the schemes that were asked for.
        self.first = self._sum_of(recipe.bases)

    def _sum_of(self, bases: Bases) -> PointSum:
        key = tuple(basis.scheme for basis in bases)
        if key not in self._sums:
            self._sums[key] = PointSum(bases, self.block, self.held, self.recipe.nus)
        return self._sums[key]

    def _tier(
        self, number: int, points: Points, steps: Array | None, out: Floats | None = None
    ) -> Floats:
        """The sums of `recipe.tiers[number]`, narrowed further for the points that have `steps`."""
        bases = self.recipe.tiers[number]
        out = self._sum_of(bases)(points, out)
        if steps is not None:
            for step in (1, 2):
                if (rows := np.flatnonzero(steps == step)).size:
                    stepped = self._sum_of(self.recipe.stepped(bases, step))
                    out[:, rows] = stepped(chosen(points, rows))
        return out

    @cached_property
    def corners(self) -> PointSum:
        """The linear value, whose stencil is the corners of the cell."""
        return PointSum(self.recipe.linear, self.block, self.held, ((0,) * len(self.held),))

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

        def fill(rows: slice) -> Tally:
            part = results[:, rows]
            tally = self._finish(chosen(points, rows), _chosen_steps(steps, rows), part)
            return tally + value_counts(part[0]) if counted else tally

        if count * self.first.nodes <= _THREAD_NODES:
            return results, fill(slice(None))
        return results, sum(
            in_threads(fill, self._thread_batches(count, threads), threads), Tally()
        )

    def partial_sums(
        self, points: Points, threads: int, steps: Array | None = None
    ) -> "PartialSums":
        """This block's terms of all that the points' results may need."""
        count = len(points[0])
        sums = PartialSums(self.recipe, count, self.first.slices)
        # A block cannot know whether another holds a hole, so it sums every tier.
        for bases in self.recipe.tiers:
            self._sum_of(bases).expect(count)

        def fill(rows: slice) -> None:
            for number, out in enumerate(sums.tiers):
                self._tier(number, chosen(points, rows), _chosen_steps(steps, rows), out[:, rows])
            if sums.corners.size:
                sums.corners[:, rows] = self._corner_terms(chosen(points, rows))

        in_threads(fill, self._thread_batches(count, threads), threads)
        return sums

    def _thread_batches(self, count: int, threads: int) -> list[slice]:
        """Batches of points for the threads, of equal length and as few as the limits allow."""
        most = min(_MOST_POINTS, max(_MOST_RESULTS // max(self.first.slices, 1), BATCH))
        batches = threads * max(-(-count // (threads * most)), 1)
        return ranges(
            count, max(-(-count // batches), _THREAD_NODES // max(self.first.nodes, 1), 1)
        )

    def _finish(self, points: Points, steps: Array | None, out: Array) -> Tally:
        """Fill `out`, by the kernel where it can, and else in steps."""
        by_kernel = self.first.compiled and out.dtype in RESULT_TYPES
        tally = self._finish_by_kernel(points, steps, out) if by_kernel else None
        if tally is None:
            return self._finish_in_steps(points, steps, out)
        if (rows := self.first.rows_beyond(points)).size:
            beyond = out[:, rows]
            tally += self._finish_in_steps(chosen(points, rows), _chosen_steps(steps, rows), beyond)
            out[:, rows] = beyond
        return tally

    def _finish_by_kernel(self, points: Points, steps: Array | None, out: Array) -> Tally | None:
        """Fill `out[nu, point, slice]`, in which points past the end nodes are missing.

        The rules of `_finish_in_steps` are here stages of the kernel, which mends a batch of points
        while its nodes are in the cache, and only in the slices that lack a result. Results go
        straight to their final type and place.

        Gives None, and leaves `out` unfinished, if a result is infinite or a kernel cannot be had.
        """
        recipe = self.recipe
        highest = int(steps.max()) if steps is not None and np.count_nonzero(steps) else 0
        steps = steps if highest else None
        if (first := self._launcher("sum", highest, out)) is None:
            return None
        arranged, tally = first.arranged(points), Tally()
        # Most fields have no hole, and never need the narrower tiers to be built.
        report = first.run(arranged, out, steps, stop_at_hole=True)
        corner_tasks: list[PointTask] = []
        if report.met_hole:
            if (ladder := self._launcher("mend", highest, out)) is None:
                return None
            tally = Tally(narrowed=ladder.run(arranged, out, steps, report.stopped).changed)
            if np.isinf(out).any():
                return None
            recipe.hide_derivatives(out)
            if recipe.missing == "partial":
                corner_tasks.append("partial")
        if recipe.clip == "cell":
            corner_tasks.append("clip")
        for task in corner_tasks:
            if (rule := self._launcher(task, 0, out)) is None:
                return None
            changed = rule.run(arranged, out).changed
            tally += Tally(clipped=changed) if task == "clip" else Tally(partial=changed)
        if recipe.clip is not None and recipe.clip != "cell":
            tally += clip_between(out[0], *recipe.clip)
        return tally

    def _launcher(self, task: PointTask, highest_step: int, out: Array) -> "Launcher | None":
        """The kernel, set up for one task on first need; None if it cannot be loaded."""
        key = task, highest_step, out.dtype
        if key not in self._launchers:
            recipe = self.recipe
            if task in ("sum", "mend"):
                stages, nus = self._ladder(highest_step, mends=task == "mend"), recipe.nus
            else:
                stages, nus = [PointStage(recipe.linear, task)], ((0,) * len(recipe.bases),)
            self._launchers[key] = self.first.launcher(stages, nus, out.dtype)
        return self._launchers[key]

    def _ladder(self, highest_step: int, mends: bool) -> list[PointStage]:
        """The first tier for each step and, if it `mends`, each narrower one that differs."""
        stages: dict[Any, PointStage] = {}
        for number, tier in enumerate(self.recipe.tiers if mends else self.recipe.tiers[:1]):
            for step in range(highest_step + 1):
                bases = self.recipe.stepped(tier, step)
                stage = PointStage(bases, "mend" if number else "sum", step)
                stages.setdefault((step, *(basis.scheme for basis in bases)), stage)
        return list(stages.values())

    def _finish_in_steps(self, points: Points, steps: Array | None, out: Array) -> Tally:
        """Fill `out` by the complete rules, as steps on whole arrays: sum, mend, then clip."""
        sums = out if out.dtype == np.float64 else np.empty(out.shape)
        valid = np.isfinite(self._tier(0, points, steps, sums))
        tally = Tally() if valid.all() else self._repair(points, steps, sums, valid)
        if sums is not out:
            with np.errstate(over="ignore"):  # past the largest float32 is infinite, on both paths
                out[...] = sums
        return tally + self.recipe.bound(out[0], lambda: self._corner_terms(points)[2:])

    def _repair(self, points: Points, steps: Array | None, out: Floats, valid: Mask) -> Tally:
        """`Recipe.repair`, for only the points that lack a result."""
        rows = np.flatnonzero(~_all_by_point(valid))
        points = chosen(points, rows)
        if self.recipe.has_value and self.recipe.missing != "partial" and not np.isinf(out).any():
            # Most holes are wide. Where a corner is missing, no tier can help.
            hopeful = np.flatnonzero(~_all_by_point(np.isnan(self.corners(points))))
            if len(out) > 1:
                out[:, np.delete(rows, hopeful)] = np.nan
            rows, points = rows[hopeful], chosen(points, hopeful)
        results = out[:, rows]
        tally = self.recipe.repair(
            results,
            lambda number: self._tier(number, points, _chosen_steps(steps, rows)),
            lambda: self._corner_terms(points)[:2],
            lambda: _on_node(self.recipe, points),
        )
        out[:, rows] = results
        return tally

    def _corner_terms(self, points: Points) -> Floats:
        """This block's terms of `PartialSums.corners`."""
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
            out, self.tiers.__getitem__, lambda: self.corners[:2], lambda: _on_node(recipe, points)
        )
        return out, tally + recipe.bound(out[0], lambda: self.corners[2:])


def _on_node(recipe: Recipe, points: Points) -> Mask:
    return np.all([b.on_node(x) for b, x in zip(recipe.bases, points, strict=True)], 0)[:, None]


def _all_by_point(mask: Mask) -> Mask:
    """For each point of `mask[nu, point, slice]`, whether all is true."""
    return mask[0, :, 0] if mask.size == mask.shape[1] else np.asarray(mask.all(axis=(0, 2)))


def _chosen_steps(steps: Array | None, rows: Indices | slice) -> Array | None:
    return None if steps is None else steps[rows]
