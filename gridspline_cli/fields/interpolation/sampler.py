"""The sampler of results at points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Clip
from gridspline_cli.fields.execution.tiling import shape_of
from gridspline_cli.fields.geolocation.locator import Located, Locator
from gridspline_cli.fields.interpolation.pieces import AtPoints
from gridspline_cli.fields.interpolation.placement import Placement, PointSet
from gridspline_cli.fields.queries.query import Query
from gridspline_cli.fields.stages.sampler import Sampler
from gridspline_cli.fields.stages.stage import Box, Named, Stage
from gridspline_cli.fields.variables.derivatives import Derivative
from gridspline_cli.fields.variables.source import Source


class PointSampler(Sampler):
    """Results at a set of points. They have the carried dimensions first, and the points' last."""

    def __init__(self, query: Query, points: PointSet, within: Mapping[str, slice]) -> None:
        super().__init__(query, within)
        self.placement = Placement(query, points)

    def sums(
        self, source: Source, derivatives: Sequence[Derivative], dtype: np.dtype[Any], clip: Clip
    ) -> Stage:
        return AtPoints(source, self.placement, derivatives, dtype, clip)

    def sizes_along(self, key: str) -> dict[str, int]:
        return self.placement.sizes

    def numbers(self, key: str, box: Box) -> Named:
        return self._shaped(self.placement.numbers(key, box), box)

    def places(self, dim: str, box: Box) -> Named:
        return self._shaped(self.placement.places(dim, box), box)

    def located(self, locator: Locator, box: Box) -> tuple[list[str], Located]:
        return list(self.placement.sizes), self.placement.located(locator, box)

    def may_lose(self, source: Source) -> bool:
        return self.placement.may_lose(source)

    def output_dims(self, source: Source, stage: Stage) -> list[str]:
        points = self.placement.sizes
        return [*(dim for dim in stage.sizes if dim not in points), *points]

    def _shaped(self, flat: Array, box: Box) -> Named:
        dims = list(self.placement.sizes)
        return Named(dims, flat.reshape(shape_of([box[dim] for dim in dims])))
