"""A recipe's finished results at points, by the kernel alone.

`BlockAtPoints` has the complete rules, as steps on whole arrays. Here the same rules are stages of
the kernel, which mends a batch of points while its nodes are in the cache, and only in the slices
that lack a result. Results go straight to their final type and place.
"""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Points
from gridspline_cli.engine.recipe import Recipe, Tally, clip_between
from gridspline_cli.engine.sums import PointSum
from gridspline_cli.engine.variants import PointStage, PointTask

if TYPE_CHECKING:
    from gridspline_cli.engine.kernels.launch import Launcher


class CompiledPoints:
    """The kernel's stages for one recipe, on the block of `sums`. Each is loaded on first need."""

    def __init__(self, recipe: Recipe, sums: PointSum) -> None:
        self.recipe, self.sums = recipe, sums
        self._launchers: dict[Any, Launcher | None] = {}

    def finish(self, points: Points, steps: Array | None, out: Array) -> Tally | None:
        """Fill `out[nu, point, slice]`, in which points past the end nodes are missing.

        Gives None, and leaves `out` unfinished, if a result is infinite or a kernel cannot be had.
        """
        recipe = self.recipe
        highest = 0 if steps is None else int(steps.max(initial=0))
        steps = steps if highest else None
        if (first := self._launcher("sum", highest, out)) is None:
            return None
        arranged, tally = first.arranged(points), Counter[str]()
        # Most fields have no hole, and never need the narrower tiers to be built.
        report = first.run(arranged, out, steps, stop_at_hole=True)
        corner_rules: dict[PointTask, str] = {}
        if report.met_hole:
            if (ladder := self._launcher("mend", highest, out)) is None:
                return None
            tally["narrowed"] = ladder.run(arranged, out, steps, report.stopped).changed
            if np.isinf(out).any():
                return None
            recipe.hide_derivatives(out)
            if recipe.missing == "partial":
                corner_rules["partial"] = "partial"
        if recipe.clip == "cell":
            corner_rules["clip"] = "clipped"
        for task, name in corner_rules.items():
            if (rule := self._launcher(task, 0, out)) is None:
                return None
            tally[name] = rule.run(arranged, out).changed
        if recipe.clip is not None and recipe.clip != "cell":
            tally += clip_between(out[0], *recipe.clip)
        return tally

    def _launcher(self, task: PointTask, highest_step: int, out: Array) -> "Launcher | None":
        key = task, highest_step, out.dtype
        if key not in self._launchers:
            recipe = self.recipe
            if task in ("sum", "mend"):
                stages, nus = self._ladder(highest_step, mends=task == "mend"), recipe.nus
            else:
                stages, nus = [PointStage(recipe.linear, task)], ((0,) * len(recipe.bases),)
            self._launchers[key] = self.sums.launcher(stages, nus, out.dtype)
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
