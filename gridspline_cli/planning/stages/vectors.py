"""The stage that turns a vector's components to east and north, or onto a new grid's axes."""

from functools import partial

import numpy as np

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.engine.recipe import clip_between
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.geolocation.vectors import inverse_directions, turned
from gridspline_cli.notes import warn
from gridspline_cli.planning.blocks import RegionByDim
from gridspline_cli.planning.derivatives import COVER, VALUE
from gridspline_cli.planning.places import Named, Places
from gridspline_cli.planning.plan import Piece, Values
from gridspline_cli.planning.stages.stage import Partition, Stage, finer
from gridspline_cli.planning.tallies import passed_on
from gridspline_cli.planning.treatments import Treatment
from gridspline_cli.planning.variables import keys_of

#: Working memory: for each point whose axes' directions are found, and each value that is turned.
_POINT_BYTES, _NUMBER_BYTES = 200, 40


class Turned(Stage):
    """The results of two stages, which are a vector's components, turned.

    Each component is interpolated first, where it is smooth and on its own staggered grid if it
    has one. The pair is then turned by the directions of the axes at each result's own place: from
    the field's grid if it lies along that, and onto the new one's axes if that is asked.
    """

    def __init__(
        self, places: Places, pair: tuple[Treatment, Treatment], x: Stage, y: Stage
    ) -> None:
        self.places, self.x, self.y, self.sizes, self.room = places, x, y, x.sizes, x.room
        query, source = places.query, pair[0].source
        option = f"--vector {pair[0].name},{pair[1].name}"
        locator = query.lookup.geolocation.locator(source.dims, source.variable)
        self.is_along_grid = pair[0].is_along_grid
        if locator is None and (self.is_along_grid or not places.target_axes):
            raise CallError(f"{option}: {pair[0].name} has no true coordinates")
        grid_dims = locator.dims if locator else query.grid.names.horizontal
        is_placed = bool(query.true or places.target_axes)
        is_staggered = not is_placed and not set(grid_dims) <= set(pair[1].source.dims)
        own = [[d for d in a.sizes if d not in b.sizes] for a, b in ((x, y), (y, x))]
        if is_placed and any(own):
            raise CallError(
                f"{option}: they are not one vector, as their other axes differ "
                f"({listing(own[0])} against {listing(own[1])}); choose a pair on the same levels"
            )
        if x.sizes != y.sizes or is_staggered:
            raise CallError(
                f"{option}: their results lie on different axes ({listing(source.dims)} and "
                f"{listing(pair[1].source.dims)}); staggered ones need true lat and lon"
            )
        if bool(source.cell_rules) != bool(pair[1].source.cell_rules):
            raise CallError(f"{option}: only one of them is conserved; give both one method")
        x_keys, y_keys = (set(keys_of(query, query.grid.dataset.variables[t.name])) for t in pair)
        if unshared := sorted((x_keys ^ y_keys) - set(grid_dims if is_placed else ())):
            names = listing(map(query.lookup.name_of, unshared))
            raise CallError(f"{option}: only one of them has {names}, so they are not one vector")
        if any(key in (*query.true, *grid_dims) for d in pair[0].derivatives for key in d):
            raise CallError(f"{option}: turned components have no horizontal derivatives")
        self.locator, self._outputs = locator, len(pair[0].derivatives)
        self._y_locator = pair[1].source.locator
        self._ranges = [None if t.clip == "cell" else t.clip for t in pair]
        keys = query.true[:1] or [dim for dim in grid_dims if dim in source.dims]
        along = [places.sizes_along(k) if k in query.coordinates else [k] for k in keys]
        #: The results' dimensions along which the directions vary.
        self.horizontal = [dim for dim in self.sizes if any(dim in dims for dims in along)]
        self._kept: tuple[list[slice], Named] | None = None

    def partition(self) -> Partition:
        partition = finer(self.x.partition(), self.horizontal, 2 * self.room // _POINT_BYTES)
        partition = finer(partition, list(self.sizes), self.room // (_NUMBER_BYTES * self._outputs))
        return {
            dim: partition[dim] for dim in self.horizontal
        } | partition  # so that directions are reused

    def piece(self, region: RegionByDim) -> Piece:
        part = [region[dim] for dim in self.horizontal]
        if self._kept is None or self._kept[0] != part:
            key = "turning", self.locator, self._y_locator, self.is_along_grid
            self._kept = part, self.places.lasting(key, region, partial(self._turning, region))
        directions = self._kept[1].against(self.sizes)
        step = partial(_turned, directions, list(self.y.sizes), list(self.sizes), self._ranges)
        return Piece.together(region, [self.x.piece(region), self.y.piece(region)]).then(step)

    def _turning(self, region: RegionByDim) -> Named:
        """What each old component adds to each new one, as `[old, new, ...]`."""
        places = self.places
        if places.target_axes:
            spans = tuple(region[dim] for dim in places.point_sizes)
            dims, axes = places.shaped(places.target_axes(spans), region)
        elif places.query.options.vector_axes == "target" and not places.point_sizes:
            dims, axes = self._directions(region)  # the new grid is in the field's projection
        else:
            return self._directions(region)
        onto = inverse_directions(axes).swapaxes(0, 1)
        if np.isnan(onto).any():
            warn(
                "at some nodes of --like, as often on a model's land, the axes are unknown or "
                "nearly parallel; turned vectors are missing there"
            )
        if self.is_along_grid:
            onto = np.einsum("ab...,bc...->ac...", self._directions(region).against(dims), onto)
        return Named(dims, onto)

    def _directions(self, region: RegionByDim) -> Named:
        """The unit vectors of the grid's axes, as `[x or y, east or north, ...]`."""
        locator, query = self.locator, self.places.query
        assert locator
        schemes, threads = query.schemes_of(locator), query.options.thread_count
        if query.true:
            # Each component has the axis of its own grid. A place may lie on one side of the
            # first's fold, and on the other side of the second's, where the axes are reversed.
            found = [
                query.directions(own, self.places.located(own, region))
                for own in dict.fromkeys([locator, self._y_locator or locator])
            ]
            return self.places.shaped(np.array([found[0][0], found[-1][1]]), region)
        dims = self.horizontal
        arrays = np.broadcast_arrays(*(self._own(d, region).against(dims) for d in locator.dims))
        numbers = {dim: x.ravel() for dim, x in zip(locator.dims, arrays, strict=True)}
        located = locator.at_own_axes(numbers, schemes, threads)
        shape = [region[dim].stop - region[dim].start for dim in dims]
        return Named(dims, locator.directions(located, schemes, threads).reshape(2, 2, *shape))

    def _own(self, dim: str, region: RegionByDim) -> Named:
        """Where the values come from along one of the grid's own axes: its edge, if clamped."""
        (dims, x), c = self.places.positions(dim, region), self.places.query.coordinates.get(dim)
        if c and c.axis.outside == "clamp" and not c.axis.period:
            x = np.clip(x, *c.axis.domain)
        return Named(dims, x)


def _turned(
    directions: Floats,
    y_dims: list[str],
    dims: list[str],
    ranges: list[tuple[float, float] | None],
    values: list[Values],
) -> list[Values]:
    x, y = values
    east, north = (Values({}, passed_on(component.tally, 1, 1)) for component in values)
    for d, array in x.arrays.items():
        other = Named(y_dims, y.arrays[d]).against(dims)
        pair = (np.minimum(array, other),) * 2 if d == COVER else turned(array, other, directions)
        east.arrays[d], north.arrays[d] = pair
    return [
        Values(arrays, tally + clip_between(arrays[VALUE], *bounds) if bounds else tally)
        for (arrays, tally), bounds in zip((east, north), ranges, strict=True)
    ]
