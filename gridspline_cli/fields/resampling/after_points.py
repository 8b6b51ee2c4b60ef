"""The stage that resamples times or levels, after true places have been interpolated as points."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.grids import GridSums
from gridspline_cli.engine.recipe import Clip
from gridspline_cli.engine.transfer import taken
from gridspline_cli.fields.execution.tiling import LEAST_NODES, block_edges
from gridspline_cli.fields.resampling.pieces import grid_sums, nodes_under, outside_of, stretches
from gridspline_cli.fields.stages.stage import Box, Cuts, Stage, Values, Work, finer, longest
from gridspline_cli.fields.variables.derivatives import VALUE, Derivative
from gridspline_cli.fields.variables.source import Source
from gridspline_cli.fields.variables.tallies import passed_on


def first_part(derivative: Derivative, later_dims: Sequence[str]) -> Derivative:
    """The part of a derivative that the earlier stage gives."""
    return tuple(dim for dim in derivative if dim not in later_dims)


class AfterPoints(Stage):
    """The results of `inner`, at new `places` along some of the dimensions that it carries.

    `source` is the variable as it is summed along those dimensions alone.
    """

    def __init__(
        self,
        inner: Stage,
        source: Source,
        places: Mapping[str, Floats],
        derivatives: Sequence[Derivative],
        dtype: np.dtype[Any],
        clip: Clip,
        threads: int,
    ) -> None:
        self.inner, self.source, self.dtype, self.threads = inner, source, dtype, threads
        self.places = {dim: places[dim] for dim in source.summed_dims}
        self.sizes = inner.sizes | {dim: len(x) for dim, x in self.places.items()}
        self.room = inner.room
        #: The wanted derivatives, by the result of `inner` that they are taken of.
        self.wanted: dict[Derivative, list[Derivative]] = {}
        for derivative in derivatives:
            self.wanted.setdefault(first_part(derivative, source.summed_dims), []).append(
                derivative
            )
        # Clips and partial cells are for the value, and not for a slope that is passed through.
        slopes = replace(source, missing="narrow") if source.missing == "partial" else source
        self.recipes = {
            first: slopes.recipe(own, None) if first else source.recipe(own, clip)
            for first, own in self.wanted.items()
        }

    def cuts(self) -> Cuts:
        """The inner cuts, with stretches of targets, and finer to make room for their stencils."""
        source, cuts, depth = self.source, self.inner.cuts(), 1
        for axis, c in source.coordinates.items():
            dim, basis = source.dims[axis], source.bases[axis]
            extent = max(longest(cuts[dim]), LEAST_NODES)
            edges = block_edges(source.variable, axis, extent, c.order)
            cuts[dim] = stretches(basis, self.places[dim], edges)
            cuts = finer(cuts, [dim], 4 * extent)
            depth *= max(longest(cuts[dim]), min(extent + basis.width, c.axis.size))
        numbers = 2 * sum(map(len, self.wanted.values())) * source.components
        others = [dim for dim in self.sizes if dim not in self.places]
        return finer(cuts, others, self.room // (8 * numbers * depth))

    def work(self, box: Box) -> Work:
        source, dims = self.source, list(self.sizes)
        nodes, spans, picks = [], {}, dict[str, slice | Indices]()
        for axis, c in source.coordinates.items():
            dim = source.dims[axis]
            nodes.append(nodes_under(source.bases[axis], self.places[dim][box[dim]]))
            stored = np.asarray(c.order)[nodes[-1]]
            spans[dim] = slice(int(stored.min()), int(stored.max()) + 1)
            is_in_order = (np.diff(stored) == 1).all()
            picks[dim] = slice(None) if is_in_order else stored - stored.min()
        targets = {dims.index(dim): x[box[dim]] for dim, x in self.places.items()}
        step = _Resample(
            {first: grid_sums(recipe, targets, nodes) for first, recipe in self.recipes.items()},
            self.wanted,
            [picks.get(dim, slice(None)) for dim in dims],
            int(np.prod(self.shape(box))),
            self.dtype,
            self.threads,
        )
        return self.inner.work(box | spans).then(step)


@dataclass(frozen=True, eq=False)
class _Resample:
    """Resamples one box of the inner results."""

    sums: dict[Derivative, GridSums]
    wanted: dict[Derivative, list[Derivative]]
    #: Along each dimension, what puts the inner results in the engine's ascending order.
    picks: list[slice | Indices]
    count: int
    dtype: np.dtype[Any]
    threads: int

    def __call__(self, values: list[Values]) -> list[Values]:
        ((inner, inner_tally),) = values
        arrays, tally = dict[Derivative, Array](), Counter[str]()
        for first, sums in self.sums.items():
            results, own = sums(taken(inner[first], self.picks), self.dtype, self.threads)
            arrays |= dict(zip(self.wanted[first], results, strict=True))
            tally = tally if first else passed_on(own, 1, 1)
        sums, before = self.sums[VALUE], int(np.prod(inner[VALUE].shape[: len(self.picks)]))
        earlier = passed_on(inner_tally, before, self.count)
        outside = outside_of(sums.recipe.bases, list(sums.targets.values()), self.count)
        twice = earlier["outside"] * outside["outside"] // self.count
        return [Values(arrays, tally + earlier + outside - Counter(outside=twice))]
