"""The results at a few points, by the shortest way.

Making a plan takes about a millisecond, and summing a point a thousandth of that. Most requests
need only the first of a chain's stages, and perhaps the turning of a vector. `DirectSums` applies
those two to blocks that are held, with no plan, no tally and no thread.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.mesh.mesh import Located
from gridspline_cli.engine.recipe import clip_between
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.geolocation.vectors import turned
from gridspline_cli.planning.held import HeldBlocks, HeldSums
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.stages.stage import early_clip
from gridspline_cli.planning.treatments import Treatment


def are_direct(
    query: Query, treatments: Mapping[str, Treatment], vectors: list[tuple[str, str]]
) -> bool:
    """Whether `DirectSums` can give these results."""
    keys = {key for t in treatments.values() for derivative in t.derivatives for key in derivative}
    has_chain_rule = any(key in query.true or query.is_logarithmic(key) for key in keys)
    if has_chain_rule or query.vertical or query.nodes or query.options.fills_holes:
        return False
    pairs = ([treatments[name] for name in pair] for pair in vectors)
    return all(t.source.components == 1 for t in treatments.values()) and all(
        query.true
        and query.of(x.name) is query.of(y.name)
        and [*x.source.carried_sizes] == [*y.source.carried_sizes]
        and x.derivatives == y.derivatives
        for x, y in pairs
    )


class _Variable(NamedTuple):
    treatment: Treatment
    #: Its query and its locator, by which variables share their located points.
    grid: tuple[Query, Locator | None]
    summed_dims: list[str]
    sums: HeldSums


class DirectSums:
    """The outputs of some treatments at any points, as `plan_of` would have them computed."""

    def __init__(
        self,
        query: Query,
        treatments: Mapping[str, Treatment],
        vectors: list[tuple[str, str]],
        held: HeldBlocks,
    ) -> None:
        self._query, self._variables = query, dict[str, _Variable]()
        for name, t in treatments.items():
            source, dtype, clip = t.source, t.source.codec.real, t.clip
            if any(name in pair for pair in vectors):
                dtype, clip = np.dtype(np.float64), early_clip(clip)
            sums = held.sums(source, source.recipe(t.derivatives, clip), dtype)
            grid = query.of(name), source.locator
            self._variables[name] = _Variable(t, grid, source.summed_dims, sums)
        self._vectors = vectors
        self._grids = list(dict.fromkeys(variable.grid for variable in self._variables.values()))

    def __call__(self, numbers: Mapping[str, Array]) -> list[Array]:
        """Each output as `[slice, point]`, at points that are given by key."""
        query = self._query
        on_axes = {
            dim: query.position(dim, numbers[dim if dim in numbers else query.leaders[dim]])
            for dim in query.dims
        }
        located = {(own, on): own.located(on, numbers) for own, on in self._grids if on}
        sums = {}
        for name, (_, grid, dims, add) in self._variables.items():
            found = located.get(grid)  # type: ignore[arg-type]
            positions = on_axes | found.places if found else on_axes
            sums[name] = add(tuple([positions[dim] for dim in dims]), found and found.steps)
        for pair in self._vectors:
            self._turn(pair, sums, located)
        return [
            variable.treatment.source.codec.encode(results)[0]
            for name, variable in self._variables.items()
            for results in sums[name]
        ]

    def _turn(
        self,
        pair: tuple[str, str],
        sums: dict[str, Array],
        located: Mapping[tuple[Query, Locator], Located],
    ) -> None:
        """Replace a pair's sums by the eastward and northward ones, as the stage `Turned` does."""
        x, y = pair
        grids = dict.fromkeys(self._variables[name].grid for name in pair)
        found = [own.directions(on, located[own, on]) for own, on in grids if on]
        sums[x], sums[y] = turned(sums[x], sums[y], (found[0][0], found[-1][1]))
        for name in pair:
            if isinstance(bounds := self._variables[name].treatment.clip, tuple):
                clip_between(sums[name][0], *bounds)
