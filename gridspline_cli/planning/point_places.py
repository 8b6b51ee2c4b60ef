"""What the horizontal coordinates of points mean, and their way to the field's own system.

Points are given in the field's system unless ``--points-crs`` declares another. `PointsLookup` then
finds that system's x and y among their words, and `PointPlaces` converts their numbers.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from gridspline_cli.choices import BARE
from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.units import conversion_factor
from gridspline_cli.fields.geolocation.locator import LAT_LON
from gridspline_cli.fields.geolocation.own_datum import OwnDatum, Shift
from gridspline_cli.planning.keys import QueryLookup
from gridspline_cli.planning.new_nodes import NodeMaker
from gridspline_cli.planning.query import Query

if TYPE_CHECKING:
    from gridspline_cli.fields.geolocation.given_system import GivenSystem


class PointPlaces:
    """The horizontal places of points, from the system that they are given in to the field's.

    Without ``--points-crs`` there is no `system`, and the numbers are the field's as they stand.
    """

    def __init__(self, query: Query) -> None:
        self._query = query
        kinds = {key: query.coordinates[key].kind for key in query.given if key not in query.nodes}
        #: Which of "lat" and "lon" each key is, of the query's keys that are one.
        self.names = {key: str(kind) for key, kind in kinds.items() if kind in LAT_LON}
        self.system = _point_system(query.options.points_crs)

    def coordinates(self) -> dict[str, Coordinate]:
        """By key, what reads and names the numbers that are given."""
        given = self.system
        own = {key: given.coordinate(name) for key, name in self.names.items()} if given else {}
        query = self._query
        return {key: query.coordinates[key] for key in query.given if key not in query.nodes} | own

    def warn_of_doubts(self) -> None:
        """Say where the places may not be what they are taken for."""
        lookup = self._query.lookup
        for dim in self._query.dims:
            lookup.levels.warn_of_nominal(dim)
        if self.names:
            lookup.geolocation.warn_of_nominal_axes()
        if len(self.names) > 1 and not self.system:
            OwnDatum(lookup.geolocation).warn_of_plain_places(
                "if they are on WGS 84, as a GPS gives them, add --points-crs EPSG:4326"
            )

    def converted(self, numbers: Mapping[str, Array]) -> Mapping[str, Array]:
        """The numbers by key, in the field's own system."""
        if not self.system:
            return numbers
        keys = sorted(self.names, key=self.names.__getitem__)  # lat, and then lon
        places = self.system.true(*(numbers[key] for key in keys))
        places = self._shift(*places) if self._shift else places
        factors = (conversion_factor("degrees", self._query.coordinates[k].units) for k in keys)
        return {**numbers} | {
            k: x * (f or 1) for k, x, f in zip(keys, places, factors, strict=True)
        }

    @cached_property
    def _shift(self) -> Shift | None:
        assert self.system
        own = OwnDatum(self._query.lookup.geolocation)
        return own.shift_from_system(self.system.datum, "the points")


def _point_system(given: Any) -> "GivenSystem | None":
    """The system that ``--points-crs`` gives, if it does. Only then is pyproj imported."""
    if given is None:
        return None
    from gridspline_cli.fields.geolocation.given_system import GivenSystem

    return GivenSystem(given, "--points-crs")


class PointsLookup(QueryLookup):
    """What the coordinates of points mean. Under ``--points-crs``, x and y are that system's.

    They then stand for the true longitude and latitude, and nothing else gives a horizontal place.
    """

    def __init__(self, grid: Grid, words: Collection[str] = ()) -> None:
        self.system = _point_system(grid.options.points_crs)
        #: The same field, as options and messages name its coordinates.
        self.plain = QueryLookup(grid, LAT_LON if self.system else words)
        self.grid, self.axes = grid, grid.names
        self.geolocation, self.true_keys = self.plain.geolocation, self.plain.true_keys

    def rank(self, word: str) -> int | None:
        """See `QueryLookup`."""
        if self.system and (meaning := self.system.meaning(word)):
            return meaning[1]
        return None if self._is_displaced(word) else self.plain.rank(word)

    def find(self, word: str) -> str | None:
        """See `QueryLookup`."""
        if self.system and (meaning := self.system.meaning(word)):
            return self.place_keys[meaning[0]]
        return None if self._is_displaced(word) else self.plain.find(word)

    def require(self, word: str) -> str:
        """See `QueryLookup`."""
        if key := self.find(word):
            return key
        if self._is_displaced(word):
            self.require_place(())
        return self.plain.require(word)

    def query(self, keys: Sequence[str], to: Mapping[str, Any]) -> Query:
        """The query of points that give these keys, and are wanted at each node of ``--to``."""
        if BARE in to:
            raise CallError(
                f"--to needs an axis, as in AXIS=FIRST/LAST/STEP; the axes are {self.axes.listing}"
            )
        wanted: dict[str, Any] = {}
        for word, value in to.items():
            if (key := self.require(word)) in (*keys, *wanted):
                where = "by the points and by --to" if key in keys else "by --to"
                raise CallError(f"{self.name_of(key)} is given twice, {where}; give it once")
            wanted[key] = value
        query = Query(self.plain, [*keys, *wanted], at_points=True)
        for key, value in wanted.items():
            c = query.coordinates[key]
            query.nodes[key] = NodeMaker(c, f"--to for {c.name}", query.options.memory_bytes).to(
                value
            )
        return query

    def word_for(self, key: str) -> str:
        """The word by which points give a coordinate."""
        for name in LAT_LON:
            if self.system and key == self.place_keys[name]:
                return self.system.name_of(name)
        return self.name_of(key)

    def require_place(self, keys: Collection[str]) -> None:
        """Refuse ``--points-crs`` unless these keys give a place in its system."""
        if self.system and not set(self.place_keys.values()) <= set(keys):
            x, y = map(self.system.name_of, ("lon", "lat"))
            raise CallError(
                f"--points-crs is a {self.system.kind} system, so the points' place must be given "
                f"by {x} and {y}; name them so, or leave it out"
            )

    @cached_property
    def place_keys(self) -> dict[str, str]:
        """The keys of "lat" and "lon"."""
        if tuple(self.geolocation.names) != LAT_LON and not self.axes.has_true_axes:
            self.axes.refuse_unplaced(LAT_LON, ())
            raise CallError(
                f"--points-crs needs a field with true places, but its axes are "
                f"{self.axes.listing}; --crs gives it a projection"
            )
        return {name: self.plain.require(name) for name in LAT_LON}

    def _is_displaced(self, word: str) -> bool:
        """Whether a word names one of the field's horizontal coordinates, in another system."""
        if not self.system:
            return False
        dims = {*self.plain.horizontal_dims, *self.axes.horizontal}
        is_own = not dims.isdisjoint(self.axes.matches(word)[1])
        return is_own or self.geolocation.name_of(word) is not None
