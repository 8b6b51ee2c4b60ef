"""Where a set of points lies along a field's axes. A point is located once, for all variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Mask, Points
from gridspline_cli.engine.axis import OUTSIDE_REMEDY
from gridspline_cli.errors import OutsidePoint
from gridspline_cli.fields.geolocation.locator import Located, Locator
from gridspline_cli.planning.blocks import Region
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.stages.stage import Box

#: A point's coordinates in all their copies, and its place in the order of the blocks.
POINT_BYTES = 100
#: What each locator keeps of a point: its places, its true coordinates and two flags.
LOCATED_BYTES = 34
#: So few points fit beside the program itself, and smaller sets would only be slower.
FEW_POINTS = 1 << 14


@dataclass(frozen=True)
class PointSet:
    """Points that have a shape: a list of them, or the nodes of a grid that is not separable."""

    sizes: dict[str, int]
    #: Gives the points in a region of that shape, flat and in C order, by the query's keys.
    numbers: Callable[[Region], Mapping[str, Array]]


class Placed(NamedTuple):
    """Some points, as the engine takes them for one source."""

    #: The place along each of the source's summed axes.
    points: Points
    #: How far each point's scheme steps down on a curvilinear grid, if any does.
    steps: Array | None
    #: Which points are outside, by the name of the coordinate.
    outside: dict[str, Mask]


class Placement:
    """The places of a `PointSet`, found on need and then kept.

    A list of points is in memory already, so it is placed whole, as is a grid that fits. Of a
    larger grid only the box in use is kept, and each variable has it located again.
    """

    def __init__(self, query: Query, points: PointSet) -> None:
        self.query, self.sizes, self._numbers = query, points.sizes, points.numbers
        most = max(query.options.memory_bytes // (2 * POINT_BYTES), FEW_POINTS)
        self.is_whole = len(self.sizes) == 1 or prod(self.sizes.values()) <= most
        self.everything = {dim: slice(0, size) for dim, size in self.sizes.items()}
        self._region: Region | None = None
        self._found: dict[object, Any] = {}

    def numbers(self, key: str, box: Box) -> Array:
        """One of the query's coordinates, for the points in a box."""
        return self._part(self._given(box)[key], box)

    def places(self, dim: str, box: Box) -> Floats:
        """Where the engine is to evaluate along one of the field's own axes."""
        given = self._given(box)
        if ("places", dim) not in self._found:
            self._found["places", dim] = self.query.place(dim, given[dim])
        return self._part(self._found["places", dim], box)

    def located(self, locator: Locator, box: Box) -> Located:
        """The places of true coordinates on a locator's grid."""
        given = self._given(box)
        if locator not in self._found:
            self._found[locator] = self._locate(locator, given)
        places, outside, steps, (first, second) = self._found[locator]
        return Located(
            {dim: self._part(x, box) for dim, x in places.items()},
            self._part(outside, box),
            None if steps is None else self._part(steps, box),
            (self._part(first, box), self._part(second, box)),
        )

    def placed(self, source: Source, box: Box) -> Placed:
        """The points in a box, along all of a source's summed axes."""
        places, outside, steps = {}, {}, None
        if source.locator:
            located = self.located(source.locator, box)
            places, steps = dict(located.places), located.steps
            outside["/".join(source.locator.names)] = located.outside
        for c, dim in zip(source.coordinates.values(), source.summed_dims, strict=True):
            if dim not in places:
                places[dim] = self.places(dim, box)
                outside[c.name] = c.axis.is_outside(places[dim])
        return Placed(tuple(places[dim] for dim in source.summed_dims), steps, outside)

    def may_lose(self, source: Source) -> bool:
        """Whether some point has no answer from a source; assumed, if finding out is costly."""
        if not self.is_whole:
            return True
        return bool(lost(source, self.placed(source, self.everything).points).any())

    def _given(self, box: Box) -> Mapping[str, Array]:
        """The numbers of all the points, or else of this box, which then replaces the last."""
        region = tuple((self.everything if self.is_whole else box)[dim] for dim in self.sizes)
        if region != self._region:
            self._region, self._found = region, {"numbers": self._numbers(region)}
        return self._found["numbers"]  # type: ignore[no-any-return]

    def _part(self, flat: Array, box: Box) -> Array:
        if not self.is_whole:
            return flat
        return flat.reshape(*self.sizes.values())[tuple(box[d] for d in self.sizes)].reshape(-1)

    def _locate(self, locator: Locator, given: Mapping[str, Array]) -> Located:
        query, policy = self.query, self.query.outside(self.query.true[0])
        points = {name: given[key] for name, key in zip(locator.names, query.true, strict=True)}
        points = {name: x.astype(np.float64, copy=False) for name, x in points.items()}
        schemes, threads = query.schemes_of(locator), query.options.thread_count
        located = locator.locate(points, schemes, policy, threads)
        if policy == "error" and located.outside.any():
            index = int(located.outside.argmax())
            place = ", ".join(f"{name} = {x[index]:.10g}" for name, x in points.items())
            spans = zip(locator.names, locator.extent, strict=True)
            extent = " and ".join(f"{name} {low:.6g} to {high:.6g}" for name, (low, high) in spans)
            raise OutsidePoint(
                f"{place} is outside the {locator.kind} grid, which lies within {extent}; "
                + OUTSIDE_REMEDY,
                query.true[0],
                index,
            )
        return located


def lost(source: Source, points: Points) -> Mask:
    """Which points have no answer from a source, under the policies of its axes."""
    pairs = zip(source.coordinates.values(), points, strict=True)
    return np.any([c.axis.is_lost(x) for c, x in pairs], axis=0)  # type: ignore[no-any-return]
