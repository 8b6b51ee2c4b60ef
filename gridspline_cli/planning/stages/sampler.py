"""What the stages need to know of where results are wanted: at points, or on a grid."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.engine.recipe import Clip
from gridspline_cli.fields.geolocation.locator import Located, Locator
from gridspline_cli.planning.query import Derivative, Query
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.stages.stage import Box, Named, Stage


class Sampler(ABC):
    """The places of one request's results. Each planner has its own kind.

    `within` is the part of the carried axes that the sources have been cut down to.
    """

    def __init__(self, query: Query, within: Mapping[str, slice]) -> None:
        self.query, self.within = query, within

    def carried_nodes(self, dim: str) -> Floats:
        """The nodes of an axis that is not interpolated, in the order of the results."""
        grid = self.query.grid
        c, rows = grid.coordinate(dim), self.within.get(dim, slice(None))
        return c.place(grid.nodes_in_stored_order(dim)[rows])

    @abstractmethod
    def sums(
        self, source: Source, derivatives: Sequence[Derivative], dtype: np.dtype[Any], clip: Clip
    ) -> Stage:
        """The stage that sums a source along its interpolated axes, of which it has at least one.

        The `derivatives` name the source's dimensions, and begin with the value.
        """

    @abstractmethod
    def sizes_along(self, key: str) -> dict[str, int]:
        """The dimensions of the results along which one of the query's coordinates varies."""

    @abstractmethod
    def numbers(self, key: str, box: Box) -> Named:
        """One of the query's coordinates, for the results in a box, in its own units."""

    @abstractmethod
    def places(self, dim: str, box: Box) -> Named:
        """The same for one of the field's own axes, as `Query.place` gives it to the engine."""

    @abstractmethod
    def located(self, locator: Locator, box: Box) -> tuple[list[str], Located]:
        """The dimensions of the true coordinates, and their places, flat in that order."""

    @abstractmethod
    def may_lose(self, source: Source) -> bool:
        """Whether some results may have no place on a source's grid."""

    @abstractmethod
    def output_dims(self, source: Source, stage: Stage) -> list[str]:
        """The dimensions of a source's last stage, in the order that its output has them."""
