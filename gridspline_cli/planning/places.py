"""Where a request's results lie, and their positions on the field's grid."""

from collections.abc import Callable, Collection, Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Mask, Points
from gridspline_cli.engine.axis import OUTSIDE_REMEDY
from gridspline_cli.engine.mesh.mesh import Located
from gridspline_cli.errors import OutsidePoint
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import Region, RegionByDim, laid_out, shape_of
from gridspline_cli.planning.cells import NewCells
from gridspline_cli.planning.nearest import MapSpace, NearestSearch
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.sources import Source

#: A point's coordinates in all their copies, and its place in the order of the blocks.
POINT_BYTES = 100
#: What each locator keeps of a point: its positions, its true coordinates and two flags.
LOCATED_BYTES = 34
#: So few points fit beside the program itself, and smaller batches would only be slower.
FEW_POINTS = 1 << 14


class Named(NamedTuple):
    """An array whose last axes have these dimensions."""

    dims: Sequence[str]
    array: Array

    def against(self, dims: Collection[str]) -> Array:
        """A view that broadcasts against an array whose last axes have those `dims`."""
        leading = range(self.array.ndim - len(self.dims))
        return laid_out(self.array, [*leading, *self.dims], [*leading, *dims])


class Places:
    """The places of one request's results. They depend on the grid alone, so variables share them.

    Each of the query's coordinates is given in one of two ways:

    - `lines` has, by key, the new nodes of the *separable* ones. Each is a dimension of the
      results.
    - The others vary together, over a set of *points* whose dimensions are `point_sizes`: a list of
      stations, or the nodes of a curvilinear grid. For a region of those, `points` gives each key's
      numbers, flat and in C order.

    The methods take a region of the results, and give the places there as the user gave them or as
    the engine takes them. Locating points is costly, so what is found is kept. A list is in memory
    already and is kept whole, as is a grid that fits; of a larger one only the last region is.

    `within` is the part of the carried axes that the sources have been cut down to. `cells` are
    those around the places, if they are a grid. `target_axes` gives the directions of that grid's
    axes in a region of the points, as `Locator.directions` does, if vectors are to lie along them.
    """

    def __init__(
        self,
        query: Query,
        lines: Mapping[str, Named],
        point_sizes: dict[str, int],
        points: Callable[[Region], Mapping[str, Array]],
        within: Mapping[str, slice],
        cells: NewCells | None = None,
        target_axes: Callable[[Region], Floats] | None = None,
    ) -> None:
        self.query, self.lines, self.within, self.cells = query, lines, within, cells
        self.point_sizes, self._points, self.target_axes = point_sizes, points, target_axes
        #: Where the engine is to evaluate along each of the field's own axes that is separable.
        self.on_axes = {d: query.place(d, x) for d, (_, x) in lines.items() if d in query.dims}
        self.all_points = {dim: slice(0, size) for dim, size in point_sizes.items()}
        most = max(query.options.memory_bytes // (2 * POINT_BYTES), FEW_POINTS)
        self._is_whole = len(point_sizes) == 1 or prod(point_sizes.values()) <= most
        self._kept_region: Region | None = None
        self._numbers: Mapping[str, Array] = {}
        self._positions: dict[str, Floats] = {}
        self._located: dict[Locator, Located] = {}
        self._variants: dict[Query, Places] = {}
        self._searches: dict[object, NearestSearch] = {}

    def of(self, name: str) -> "Places":
        """The places for one variable. If it has a method of its own, that must locate them."""
        if (query := self.query.of(name)) is self.query:
            return self
        if query not in self._variants:
            arguments = self.lines, self.point_sizes, self._points, self.within, self.cells
            self._variants[query] = Places(query, *arguments, self.target_axes)
        return self._variants[query]

    def sizes_along(self, key: str) -> dict[str, int]:
        """The dimensions of the results along which one of the query's coordinates varies."""
        line = self.lines.get(key)
        return {line.dims[0]: len(line.array)} if line else self.point_sizes

    def numbers(self, key: str, region: RegionByDim) -> Named:
        """One of the query's coordinates, in its own units."""
        if line := self.lines.get(key):
            return Named(line.dims, line.array[region[line.dims[0]]])
        self._keep(region)
        return self.shaped(self._part(self._numbers[key], region), region)

    def positions(self, dim: str, region: RegionByDim) -> Named:
        """Where the results lie along one of the field's own axes, be it carried or not."""
        if dim not in self.query.dims:
            nodes = self.query.grid.node_positions(dim, self.within.get(dim, slice(None)))
            return Named([dim], nodes[region[dim]])
        if dim in self.on_axes:
            return Named([dim], self.on_axes[dim][region[dim]])
        self._keep(region)
        if dim not in self._positions:
            key = dim if dim in self._numbers else self.query.leaders[dim]
            self._positions[dim] = self.query.place(dim, self._numbers[key])
        return self.shaped(self._part(self._positions[dim], region), region)

    def located(self, locator: Locator, region: RegionByDim) -> Located:
        """The points' true coordinates on a locator's grid, flat."""
        self._keep(region)
        if locator not in self._located:
            self._located[locator] = self._locate(locator)
        found = self._located[locator]
        return Located(
            {dim: self._part(x, region) for dim, x in found.places.items()},
            self._part(found.outside, region),
            None if found.steps is None else self._part(found.steps, region),
            (self._part(found.true[0], region), self._part(found.true[1], region)),
        )

    def placed(
        self, source: Source, region: RegionByDim
    ) -> tuple[Points, Array | None, dict[str, Mask]]:
        """The points, flat, as the engine takes them for a source that is summed at them.

        It gives their positions along each summed axis; how far each one's scheme steps down on a
        curvilinear grid, if any does; and which are outside, by the name of the coordinate.
        """
        positions, outside, steps = {}, {}, None
        if source.locator:
            located = self.located(source.locator, region)
            positions, steps = dict(located.places), located.steps
            outside["/".join(source.locator.names)] = located.outside
        for c, dim in zip(source.coordinates.values(), source.summed_dims, strict=True):
            if dim not in positions:
                positions[dim] = self.positions(dim, region).array.reshape(-1)
                outside[c.name] = c.axis.is_outside(positions[dim])
        return tuple(positions[dim] for dim in source.summed_dims), steps, outside

    def search(self, source: Source) -> NearestSearch:
        """What finds the valid nodes of a source that are nearest to the places. It is shared."""
        space = MapSpace(self.query, source)
        key = tuple(space.coordinates), space.locator
        if key not in self._searches:
            if not space.is_true:
                note(f"the nearest node along {space.names} is judged by their plain numbers")
            self._searches[key] = NearestSearch(space, self.query.options.memory_bytes // 4)
        return self._searches[key]

    def may_lose(self, source: Source) -> bool:
        """Whether some result has no place on a source's grid; assumed, if it is costly to know."""
        axes = zip(source.summed_dims, source.coordinates.values(), strict=True)
        if any(c.axis.is_lost(self.on_axes[dim]).any() for dim, c in axes if dim in self.on_axes):
            return True
        at_points = source.along(set(source.summed_dims) - set(self.on_axes))
        if not at_points.coordinates:
            return False
        if not self._is_whole:
            return True
        return bool(at_points.lost(self.placed(at_points, self.all_points)[0]).any())

    def shaped(self, flat: Array, region: RegionByDim) -> Named:
        """An array whose last axis holds a region's points, with their dimensions instead."""
        shape = shape_of([region[dim] for dim in self.point_sizes])
        return Named(list(self.point_sizes), flat.reshape(*flat.shape[:-1], *shape))

    def _keep(self, region: RegionByDim) -> None:
        """Hold the numbers of all the points, or else of this region, which replaces the last."""
        spans = tuple((self.all_points if self._is_whole else region)[d] for d in self.point_sizes)
        if spans != self._kept_region:
            self._kept_region, self._positions, self._located = spans, {}, {}
            self._numbers = self._points(spans)

    def _part(self, kept: Array, region: RegionByDim) -> Array:
        if not self._is_whole:
            return kept
        spans = tuple(region[dim] for dim in self.point_sizes)
        return kept.reshape(*self.point_sizes.values())[spans].reshape(-1)

    def _locate(self, locator: Locator) -> Located:
        query, policy = self.query, self.query.outside(self.query.true[0])
        pairs = zip(locator.names, query.true, strict=True)
        points = {name: self._numbers[key].astype(np.float64, copy=False) for name, key in pairs}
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
