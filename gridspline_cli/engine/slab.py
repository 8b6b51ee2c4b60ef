"""One slab of the results on a grid (see `grids`): summed, mended around holes, clipped, counted.

There are two ways to the same results. `_fill_in_steps` is complete, and runs on NumPy too: it
sums whole arrays, and leaves the rules to `Recipe`. `_fill_at_once` gives all those arrays to the
last compiled pass, which tries a narrower tier only for results that are still missing. That is
the band along a coast and the land behind it, found anew in each slab, so a mask that changes
with depth or time costs no more than a fixed one.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from gridspline_cli.engine.arrays import RESULT_TYPES, Array, Floats, Mask, Nu
from gridspline_cli.engine.passes import Passes, PassInput
from gridspline_cli.engine.recipe import Bases, Recipe, Tally, value_counts
from gridspline_cli.engine.transfer import Transfer, taken
from gridspline_cli.engine.variants import PassVariant
from gridspline_cli.engine.weights import Basis


class Slab:
    """The part `cut` of a recipe's results from `block`.

    `transfer(axis, basis, order, within, run)` gives the weights for a run of an axis' `targets`.
    """

    def __init__(
        self,
        recipe: Recipe,
        block: Array,
        targets: dict[int, Floats],
        cut: tuple[slice, ...],
        transfer: Callable[[int, Basis, int, bool, slice], Transfer],
        passes: Passes,
    ) -> None:
        self.recipe, self.block, self.targets, self.cut = recipe, block, targets, cut
        self._transfer, self._passes = transfer, passes

    def fill(self, out: Array) -> Tally:
        """Compute the slab into `out[nu, ..]`."""
        recipe = self.recipe
        inputs = [self._input(recipe.bases, nu) for nu in recipe.nus]
        holed = [source.nodes for source in inputs if not np.isfinite(source.nodes).all()]
        # The compiled pass knows neither that an infinite node keeps its value, nor that a partial
        # value has no derivatives.
        unusual = any(np.isinf(nodes).any() for nodes in holed) or (
            holed and recipe.missing == "partial" and len(inputs) > 1
        )
        if self._passes.compiled and not unusual:
            tally = self._fill_at_once(inputs, bool(holed), out)
            if tally is not None:
                return tally
        return self._fill_in_steps(inputs, bool(holed), out)

    def _fill_in_steps(self, inputs: list[PassInput], holed: bool, out: Array) -> Tally:
        recipe, fill = self.recipe, self._passes.fill_again
        for source, results in zip(inputs, out, strict=True):
            self._passes.fill(source, results)

        def tier(number: int) -> Array:
            narrower = np.empty(out.shape, out.dtype)
            for nu, results in zip(recipe.nus, narrower, strict=True):
                fill(self._input(recipe.tiers[number], nu), results)
            return narrower

        def filled(pair: list[PassInput]) -> tuple[Floats, Floats]:
            return fill(pair[0], np.empty(out.shape[1:])), fill(pair[1], np.empty(out.shape[1:]))

        tally: Tally = Counter()
        if holed:
            tally = recipe.repair(out, tier, lambda: filled(self._valid_sums()), self._on_node)
        tally += recipe.bound(out[0], lambda: filled(self._extremes()))
        return tally + value_counts(out[0])

    def _fill_at_once(self, inputs: list[PassInput], holed: bool, out: Array) -> Tally | None:
        """As `_fill_in_steps`; None if a kernel could not be loaded."""
        recipe = self.recipe
        tallies: list[Tally] = []
        for nu, first, results in zip(recipe.nus, inputs, out, strict=True):
            partial = holed and recipe.missing == "partial"
            clip = None if tallies else recipe.clip  # only the first row is clipped
            sources = [first]
            if holed:
                sources += [self._input(bases, nu) for bases in recipe.tiers[1:]]
            if partial:
                sources += self._valid_sums()
            if clip == "cell":
                sources += self._extremes()
            *early, last = first.cheapest_order()
            sources = [self._passes.along(source, early) for source in sources]
            variant = PassVariant(
                inputs=tuple(source.signature(last) for source in sources),
                dtype=out.dtype.str,
                last=True,
                partial=partial,
                clip="none" if clip is None else "cell" if clip == "cell" else "bounds",
            )
            if (kernel := self._passes.kernel(variant)) is None:
                return None
            pairs = [(source.nodes, source.transfers[last]) for source in sources]
            tallies.append(kernel(pairs, last, results, None if clip == "cell" else clip))
        if holed:
            recipe.hide_derivatives(out)
        return tallies[0]

    def _input(self, bases: Bases, nu: Nu, within: bool = False) -> PassInput:
        """The nodes that the slab reads under these bases, and each axis' transfer."""
        transfers = {
            axis: self._transfer(axis, basis, order, within, self.cut[axis])
            for axis, basis, order in zip(self.targets, bases, nu, strict=True)
        }
        index = [transfers[a].source if a in transfers else s for a, s in enumerate(self.cut)]
        native = self.block.dtype.newbyteorder("=")
        dtype = native if native in RESULT_TYPES else np.float64
        return PassInput(np.require(taken(self.block, index), dtype, ["C", "A"]), transfers)

    def _corners(self) -> PassInput:
        return self._input(self.recipe.linear, (0,) * len(self.targets), within=True)

    def _valid_sums(self) -> list[PassInput]:
        """What gives the linear sum of each cell's valid corners, and the sum of their weights."""
        nodes, transfers, _ = self._corners()
        valid = np.isfinite(nodes)
        terms = np.where(valid, nodes, 0), valid.astype(nodes.dtype)
        return [PassInput(array, transfers) for array in terms]

    def _extremes(self) -> list[PassInput]:
        """What gives the least of each cell's valid corners, and the greatest."""
        nodes, transfers, _ = self._corners()
        if (infinite := np.isinf(nodes)).any():
            nodes = np.where(infinite, np.nan, nodes)
        return [PassInput(nodes, transfers, "min"), PassInput(nodes, transfers, "max")]

    def _on_node(self) -> Mask:
        """Which results lie on a node, shaped to broadcast against them."""
        on_node = np.ones([1] * len(self.cut), bool)
        for (axis, x), basis in zip(self.targets.items(), self.recipe.bases, strict=True):
            shape = [-1 if a == axis else 1 for a in range(len(self.cut))]
            on_node = on_node & basis.on_node(x[self.cut[axis]]).reshape(shape)
        return on_node
