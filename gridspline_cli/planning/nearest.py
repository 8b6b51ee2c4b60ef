"""Finding the valid node that is nearest to a place, for ``--missing nearest``.

A variable's *map* is the axes along which distance is measured: its horizontal ones, if it has any.
`MapSpace` turns positions on those into vectors, between which the straight line is the chord of
the true distance, so that seams, folds and poles are nothing special. `NearestSearch` then finds
each place's *donor*, and keeps its answers for as long as a mask is unchanged.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import inf, pi, prod, sin
from threading import RLock
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.mesh.mesh import Located
from gridspline_cli.engine.mesh.topology import places_of
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.lookup import axis_letter
from gridspline_cli.fields.cf.units import conversion_factor, measure_of
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.sources import Source
from gridspline_cli.polynomials.scheme import LINEAR

#: The mean radius, in metres. Distances on the ellipsoid differ by less than 0.6%.
_EARTH_RADIUS = 6_371_000.0
#: The donor of a place that has none.
NO_DONOR = -1
#: Starting threads takes as long as searching for this many places.
_FEW_PLACES = 500
#: The places that are worked on at once. Each takes about 200 bytes meanwhile.
_BATCH = 1 << 17
#: The masks among which to look for the level above. Several threads' levels come in turn.
_RECENT_MASKS = 8


def map_dims(query: Query, source: Source) -> tuple[str, ...]:
    """The dimensions of a source's map.

    A variable with no horizontal axes has those that are interpolated. Levels, and after them time,
    count only if there is no other.
    """
    names, levels = query.grid.names, query.lookup.levels
    if source.locator:
        return source.locator.dims
    dims = [
        dim
        for dim in source.dims
        if dim in names.dims and dim not in {*names.lists, *query.level_dims}
        if not names.is_labelled(dim)
    ]
    if horizontal := [dim for dim in dims if dim in names.horizontal]:
        return tuple(horizontal)
    ranks = {
        dim: 2 if names.is_dated(dim) else int(levels.is_vertical(dim))
        for dim in dims
        if dim in source.summed_dims or axis_letter(names, dim)
    }
    return tuple(dim for dim, rank in ranks.items() if rank == min(ranks.values()))


class MapSpace:
    """Where the positions on the map of a source truly lie.

    Nodes are counted along each of the `coordinates` in ascending order, and over all in C order.
    """

    def __init__(self, query: Query, source: Source) -> None:
        dims = map_dims(query, source)
        self.locator, self._is_located = source.locator, source.locator is not None
        if not self.locator and len(dims) == 2:
            with suppress(DataError):  # a moving nest has only its indices
                self.locator = query.lookup.geolocation.locator(dims, source.variable)
        self.coordinates = {
            dim: query.summed(dim, source.locator)
            if dim in source.summed_dims
            else query.grid.coordinate(dim)
            for dim in dims
        }
        self.shape = tuple(c.axis.size for c in self.coordinates.values())
        self.threads = query.options.thread_count
        self.schemes = query.schemes_of(self.locator) if self.locator else {}
        if self.locator:
            self._kinds = list(self.locator.names)
            self._on_sphere = self.locator.on_sphere
            attributes = query.lookup.geolocation.attributes
            units = [attributes(name).get("units", "") for name in self.locator.names]
        else:
            # A rotated sphere has the same distances.
            self._kinds = [(c.kind or "").removeprefix("r") for c in self.coordinates.values()]
            self._on_sphere = sorted(self._kinds) in (["lat"], ["lat", "lon"])
            units = [
                "" if query.is_logarithmic(d) else c.units for d, c in self.coordinates.items()
            ]
        is_length = all(measure_of(own) == "length" for own in units)
        #: Whether distances are true ones, and not just differences of the axes' numbers.
        self.is_true = self._on_sphere or is_length
        self.names = listing(c.name for c in self.coordinates.values())
        wanted = "degrees" if self._on_sphere else "m" if is_length else ""
        self._factors = [conversion_factor(own, wanted) or 1 for own in units]
        #: Of a box that is periodic along some axes: each one's period, or 0.
        self.periods = None
        if not self._on_sphere and not self.locator:
            periods = (c.axis.period or 0 for c in self.coordinates.values())
            self.periods = np.multiply(list(periods), self._factors)
        #: The greatest distance between the `vectors` of a place and of its donor.
        self.reach = metres = query.reach
        if metres < inf and self._on_sphere:
            self.reach = 2 * sin(min(metres / _EARTH_RADIUS, pi) / 2)
        elif metres < inf and not is_length:
            raise CallError(f"--reach is a length, but {self.names} cannot be measured in one")

    def true(self, positions: Sequence[Floats]) -> Sequence[Floats]:
        """The true coordinates of some positions."""
        return self._located(positions).true if self.locator else positions

    def vectors(self, true: Sequence[Floats]) -> Floats:
        """Places as `[place, component]`, from their `true` coordinates."""
        scaled = [x * factor for x, factor in zip(true, self._factors, strict=True)]
        if self._on_sphere:
            angles = dict(zip(self._kinds, scaled, strict=True))
            return places_of(angles["lat"], angles.get("lon", np.zeros(1)), on_sphere=True).T
        vectors = np.column_stack(scaled)
        for axis in np.flatnonzero(0 if self.periods is None else self.periods):
            for _ in range(2):  # a tiny negative number first rounds to the period itself
                vectors[:, axis] %= self.periods[axis]  # type: ignore[index]
        return vectors

    def directions(self, positions: Sequence[Floats]) -> Floats:
        """The unit vectors of a curved grid's axes, as `[place, x or y, east or north]`."""
        assert self.locator
        found = self.locator.directions(self._located(positions), self.schemes, self.threads)
        return np.moveaxis(found, -1, 0)

    def positions(self, nodes: Indices) -> list[Floats]:
        """The positions of some nodes."""
        along = zip(self.coordinates.values(), np.unravel_index(nodes, self.shape), strict=True)
        return [c.nodes()[indices] for c, indices in along]

    def node_vectors(self, nodes: Indices) -> Floats:
        """The `vectors` of some nodes. Any scheme gives those, and a linear one is quickest."""
        positions = self.positions(nodes)
        true = self._located(positions, True).true if self.locator else self.true(positions)
        return self.vectors(true)

    def nodes_beside(self, positions: Sequence[Floats]) -> Indices:
        """The node that is nearest along each axis, or `NO_DONOR` for a place off the map."""
        nodes, is_lost = np.zeros(len(positions[0]), np.int64), np.zeros(1, bool)
        for c, x in zip(self.coordinates.values(), positions, strict=True):
            cell, fraction = c.axis.locate(x, nearest=True)
            nodes = nodes * c.axis.size + cell + (fraction == 1)
            is_lost = is_lost | np.isnan(fraction)
        return np.where(is_lost, NO_DONOR, nodes)

    def _located(self, positions: Sequence[Floats], is_linear: bool = False) -> Located:
        assert self.locator
        locate = self.locator.at_places if self._is_located else self.locator.at_own_axes
        schemes = dict.fromkeys(self.schemes, LINEAR) if is_linear else self.schemes
        return locate(dict(zip(self.coordinates, positions, strict=True)), schemes, self.threads)


@dataclass(frozen=True, eq=False)
class MapPlaces:
    """Some places on a map, counted in C order. Each array broadcasts to their `shape`."""

    #: What tells them from all other places.
    key: Hashable
    shape: tuple[int, ...]
    along_axes: Sequence[Floats]
    #: Their true coordinates, if those are known already.
    true: Sequence[Floats] | None

    def positions(self, indices: Indices) -> list[Floats]:
        """The positions of some of them."""
        return [picked(x, self.shape, indices) for x in self.along_axes]


def picked(array: Array, shape: tuple[int, ...], indices: Indices) -> Array:
    """Some entries of an array that is broadcast to `shape`, by their flat indices."""
    return np.broadcast_to(array, shape).flat[indices]


class NearestSearch:
    """The donors of places on one map, under any number of masks. Threads may share it.

    A mask is the bytes of `np.packbits`, with 1 for a valid node. What has been found is kept for
    the next time, level or variable, as far as `room` bytes allow.
    """

    def __init__(self, space: MapSpace, room: int) -> None:
        self.space, self._room = space, room
        # Apart, so that what only serves a search never displaces an answer.
        self._answers, self._aids = _Kept(room * 7 // 8), _Kept(room // 8)
        self._recent: deque[bytes] = deque(maxlen=_RECENT_MASKS)
        self._lock = RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return NearestSearch, (self.space, self._room)

    def donors(self, mask: bytes, places: MapPlaces, indices: Indices) -> Indices:
        """For some of the places, the nearest valid node within reach, or else `NO_DONOR`."""
        search = partial(self._found, mask, places)
        return self._entries(self._answers, (mask, places.key), prod(places.shape), indices, search)

    def node_directions(self, nodes: Indices) -> Floats:
        """`MapSpace.directions` at some nodes."""
        space = self.space
        return self._entries(
            self._aids,
            "directions",
            prod(space.shape),
            nodes,
            lambda k: space.directions(space.positions(k)),
        )

    def place_directions(self, places: MapPlaces, indices: Indices) -> Floats:
        """`MapSpace.directions` at some places."""

        def found(new: Indices) -> Floats:
            return self.space.directions(places.positions(new))

        key = "directions", places.key
        return self._entries(self._aids, key, prod(places.shape), indices, found)

    def _found(self, mask: bytes, places: MapPlaces, indices: Indices) -> Array:
        """As `donors`, for places that have none under this mask yet."""
        bits, size = np.frombuffer(mask, np.uint8), prod(self.space.shape)
        valid = np.unpackbits(bits, count=size).view(bool)
        donors, is_open = np.empty(len(indices), np.min_scalar_type(-size)), np.True_
        # If nodes have only been lost, as from one level to the next, a donor that is left stays.
        for other in reversed(self._recent):
            earlier = other != mask and self._answers.get((other, places.key))
            if earlier and not (bits & ~np.frombuffer(other, np.uint8)).any():
                donors, is_known = (table[indices] for table in earlier)
                is_open = ~is_known | ((donors != NO_DONOR) & ~valid[donors * is_known])
                break
        if mask not in self._recent:
            self._recent.append(mask)
        rows = np.flatnonzero(np.broadcast_to(is_open, indices.shape))
        for batch in (rows[span] for span in ranges(len(rows), _BATCH) if rows.size):
            donors[batch] = self._searched(mask, valid, places, indices[batch])
        return donors

    def _searched(self, mask: bytes, valid: Mask, places: MapPlaces, indices: Indices) -> Indices:
        space, positions = self.space, places.positions(indices)
        vectors = self._vectors(places, indices, positions)
        beside, donors = space.nodes_beside(positions), np.full(len(indices), NO_DONOR)
        is_placed = (beside != NO_DONOR) & np.isfinite(vectors).all(axis=1)
        # Away from holes, as on the level above a sea floor, the nearest node is the one at hand.
        if (rows := np.flatnonzero(is_placed & valid[beside])).size:
            distances = np.linalg.norm(self._between(vectors[rows], beside[rows]), axis=1)
            donors[rows] = np.where(distances <= space.reach, beside[rows], NO_DONOR)
        if (rows := np.flatnonzero(is_placed & ~valid[beside])).size:
            tree, nodes = self._aids.get(mask) or self._shore(mask, valid.reshape(space.shape))
            bound = np.nextafter(space.reach, inf)
            workers = space.threads if rows.size > _FEW_PLACES else 1
            found = tree.query(vectors[rows], distance_upper_bound=bound, workers=workers)[1]
            donors[rows] = np.append(nodes, NO_DONOR)[found]
        return donors

    def _vectors(self, places: MapPlaces, indices: Indices, positions: list[Floats]) -> Floats:
        """`MapSpace.vectors` at some places. They are kept if it takes a locator to find them."""
        space, size = self.space, prod(places.shape)
        if places.true:
            return space.vectors([picked(x, places.shape, indices) for x in places.true])
        if not space.locator:
            return space.vectors(space.true(positions))

        def located(new: Indices) -> Floats:
            return space.vectors(space.true(places.positions(new)))

        return self._entries(self._answers, places.key, size, indices, located)

    def _between(self, vectors: Floats, nodes: Indices) -> Floats:
        offsets, periods = vectors - self.space.node_vectors(nodes), self.space.periods
        if periods is None:
            return offsets
        return offsets - periods * np.round(offsets / np.where(periods, periods, inf))

    def _shore(self, mask: bytes, valid: Mask) -> tuple[Any, Indices]:
        """A tree of the valid nodes that lie beside a hole or an edge, and those nodes.

        No other can be the nearest to a place in a hole, and these are a small part of all.
        """
        from scipy.spatial import KDTree

        inner = np.pad(valid, 1)
        for axis in range(valid.ndim):
            lines = np.moveaxis(inner, axis, 0)
            inner = np.moveaxis(lines[:-2] & lines[1:-1] & lines[2:], 0, axis)
        nodes = np.flatnonzero(valid & ~inner)
        vectors = self.space.node_vectors(nodes)
        is_placed = np.isfinite(vectors).all(axis=1)
        # With these, places far from a shore are found twice as fast.
        options = {"balanced_tree": False, "compact_nodes": False, "leafsize": 32}
        tree = KDTree(vectors[is_placed], boxsize=self.space.periods, **options)
        self._aids.add(mask, (tree, nodes[is_placed]), 3 * vectors.nbytes + len(mask))
        return tree, nodes[is_placed]

    def _entries(
        self,
        kept: "_Kept",
        key: Hashable,
        size: int,
        indices: Indices,
        compute: Callable[[Indices], Array],
    ) -> Array:
        """Some entries of a table of this `size`, each of which is computed when first needed."""
        with self._lock:
            table, known = kept.get(key) or (None, np.zeros(size, bool))
            if (new := indices[~known[indices]]).size:
                new = new if (new[1:] > new[:-1]).all() else np.unique(new)
                entries = compute(new)
                if table is None:
                    table = np.empty((size, *entries.shape[1:]), entries.dtype)
                    mask_bytes = prod(self.space.shape) // 8
                    kept.add(key, (table, known), table.nbytes + size + mask_bytes)
                table[new], known[new] = entries, True
        return np.asarray(table).take(indices, axis=0)


class _Kept:
    """A cache of `room` bytes, or of one entry if that is larger.

    The newest entries make room, so that most levels' stay if they come round again at each time.
    """

    def __init__(self, room: int) -> None:
        self._free = room
        self._entries: dict[Hashable, tuple[Any, int]] = {}

    def get(self, key: Hashable) -> Any:
        return self._entries.get(key, (None, 0))[0]

    def add(self, key: Hashable, value: Any, size: int) -> None:
        while self._entries and size > self._free:
            self._free += self._entries.popitem()[1][1]
        self._entries[key] = value, size
        self._free -= size
