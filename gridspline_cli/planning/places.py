"""Where a request's results lie, and their positions on the field's grid."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from math import prod
from typing import NamedTuple, TypeVar

from gridspline_cli.engine.arrays import Array, Floats, Mask, Points
from gridspline_cli.engine.mesh.mesh import Located
from gridspline_cli.fields.geolocation.locator import Locator, OverNodes
from gridspline_cli.fields.preparation import Preparation
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import Region, RegionByDim, laid_out, shape_of
from gridspline_cli.planning.cells import NewCells
from gridspline_cli.planning.held import HeldBlocks
from gridspline_cli.planning.nearest import MapSpace, NearestSearch
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.sources import Source

#: A point's coordinates in all their copies, and its place in the order of the blocks.
POINT_BYTES = 100
#: What each locator keeps of a point: its positions, its true coordinates and two flags.
LOCATED_BYTES = 34
#: So few points fit beside the program itself, and smaller batches would only be slower.
FEW_POINTS = 1 << 14

T = TypeVar("T")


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
    If other requests have the same points, they share what is `found`. If the points are a grid of
    two axes, `over_nodes` gives the quick way to apply a projection to a region of them.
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
        found: Preparation | None = None,
        over_nodes: Callable[[Region], OverNodes] | None = None,
    ) -> None:
        self.query, self.lines, self.within, self.cells = query, lines, within, cells
        self.point_sizes, self._points, self.target_axes = point_sizes, points, target_axes
        self._over_nodes = over_nodes
        #: Where the engine is to evaluate along each of the field's own axes that is separable.
        self.on_axes = {d: query.place(d, x) for d, (_, x) in lines.items() if d in query.dims}
        self.all_points = {dim: slice(0, size) for dim, size in point_sizes.items()}
        most = max(query.options.memory_bytes // (2 * POINT_BYTES), FEW_POINTS)
        self._is_whole = len(point_sizes) == 1 or prod(point_sizes.values()) <= most
        #: If the field's blocks are held between calls, what holds them.
        self.held_blocks: HeldBlocks | None = None
        self._own = Preparation()
        self._shared = found or self._own
        #: The region of the points that is held, and what has been found of them.
        self._region: Region = tuple(self.all_points.values())
        self._found = self._shared if self._is_whole else Preparation()
        self._variants: dict[Query, Places] = {}
        #: What tells these places from all others.
        self.identity = self._shared.kept("identity", object)

    def of(self, name: str) -> "Places":
        """The places for one variable. If it has a method of its own, that must locate them."""
        if (query := self.query.of(name)) is self.query:
            return self
        if query not in self._variants:
            arguments = self.lines, self.point_sizes, self._points, self.within, self.cells
            found = self._shared.part(self.query.own_methods[name])
            self._variants[query] = Places(
                query, *arguments, self.target_axes, found, self._over_nodes
            )
            self._variants[query].held_blocks = self.held_blocks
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
        key = dim if dim in self._numbers else self.query.leaders[dim]
        found = self._found.kept(("on", dim), lambda: self.query.place(dim, self._numbers[key]))
        return self.shaped(self._part(found, region), region)

    def located(self, locator: Locator, region: RegionByDim) -> Located:
        """The points' true coordinates on a locator's grid, flat."""
        found = self._on_grid_of(locator, region)
        true = self._found.kept(locator, partial(self._locate, locator))[3]
        first, second = true or (self._numbers[key] for key in self.query.true)
        return Located(*found, (self._part(first, region), self._part(second, region)))

    def _on_grid_of(
        self, locator: Locator, region: RegionByDim
    ) -> tuple[dict[str, Floats], Mask, Array | None]:
        """As `located`, but for the true coordinates, which a projection need never find."""
        self._keep(region)
        places, outside, steps, _ = self._found.kept(locator, partial(self._locate, locator))
        return (
            {dim: self._part(x, region) for dim, x in places.items()},
            self._part(outside, region),
            None if steps is None else self._part(steps, region),
        )

    def _locate(
        self, locator: Locator
    ) -> tuple[dict[str, Floats], Mask, Array | None, tuple[Floats, Floats] | None]:
        query, over_nodes = self.query, self._over_nodes
        is_plain = over_nodes and query.outside(query.true[0]) == "missing"
        if is_plain and over_nodes and (found := locator.locate_nodes(over_nodes(self._region))):
            return *found, None, None
        return query.located(locator, self._numbers)

    def placed(
        self, source: Source, region: RegionByDim
    ) -> tuple[Points, Array | None, dict[str, Mask]]:
        """The points, flat, as the engine takes them for a source that is summed at them.

        It gives their positions along each summed axis; how far each one's scheme steps down on a
        curvilinear grid, if any does; and which are outside, by the name of the coordinate.
        """
        positions, outside, steps = dict[str, Floats](), {}, None
        if source.locator:
            positions, off, steps = self._on_grid_of(source.locator, region)
            outside["/".join(source.locator.names)] = off
        for c, dim in zip(source.coordinates.values(), source.summed_dims, strict=True):
            if dim not in positions:
                positions[dim] = self.positions(dim, region).array.reshape(-1)
                outside[c.name] = c.axis.is_outside(positions[dim])
        return tuple(positions[dim] for dim in source.summed_dims), steps, outside

    def search(self, source: Source) -> NearestSearch:
        """What finds the valid nodes of a source that are nearest to the places. It is shared."""
        space = MapSpace(self.query, source)
        grid = self.query.grid

        def made() -> NearestSearch:
            if not space.is_true:
                note(f"the nearest node along {space.names} is judged by their plain numbers")
            return NearestSearch(space, grid.options.memory_bytes // 4)

        is_horizontal = space.locator or set(space.coordinates) <= set(grid.names.horizontal)
        key = "search", *space.coordinates, space.locator, *space.schemes.values()
        return (grid.preparation if is_horizontal else self._own).kept(key, made)

    def lasting(self, key: Hashable, region: RegionByDim, make: Callable[[], T]) -> T:
        """Something that depends only on a region of the points. It is kept for later requests."""
        spans = [(region[dim].start, region[dim].stop) for dim in self.point_sizes]
        return self._found.lasting((key, *spans), make) if spans else make()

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
        """Hold all the points, or else those of this region, which replace the last."""
        spans = tuple((self.all_points if self._is_whole else region)[d] for d in self.point_sizes)
        if spans != self._region:
            self._region, self._found = spans, Preparation()

    @property
    def _numbers(self) -> Mapping[str, Array]:
        return self._found.kept("numbers", lambda: self._points(self._region))

    def _part(self, kept: Array, region: RegionByDim) -> Array:
        if not self._is_whole:
            return kept
        spans = tuple(region[dim] for dim in self.point_sizes)
        return kept.reshape(*self.point_sizes.values())[spans].reshape(-1)
