"""What a field can be queried by, and which of its coordinates each of the user's words names.

A coordinate goes by a *key*. The key of one of the field's own axes is its dimension. A true
coordinate (latitude on a curvilinear grid) and a vertical one (pressure on model levels) have their
name behind a prefix, since a dimension may have the same name and mean something else.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

from gridspline_cli.choices import BARE
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.coordinates import kind_from_name
from gridspline_cli.fields.cf.units import conversion_factor, units_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.vertical.formulas import ATTRIBUTES
from gridspline_cli.fields.vertical.levels import Levels
from gridspline_cli.notes import note

_TRUE, _VERTICAL = "true/", "vertical/"
#: A word that names one of the field's own axes, however loosely, ranks before a true coordinate.
_TRUE_RANK = 9
#: The options that give an axis new nodes.
_OF_NEW_NODES = ("--factor", "--size", "--step", "--to")


def is_true(key: str) -> bool:
    """Whether a key is that of a true coordinate, which a locator turns into places."""
    return key.startswith(_TRUE)


def is_vertical(key: str) -> bool:
    """Whether a key is that of a vertical coordinate, which differs from column to column."""
    return key.startswith(_VERTICAL)


def true_key(name: str) -> str:
    """The key of one of `Geolocation.names`."""
    return _TRUE + name


def with_one_axis_for(grid: Grid, words: Iterable[str]) -> Grid:
    """The grid with its twin levels as one axis, if a word such as "depth" means each of them."""
    for word in words:
        if word.casefold() in ATTRIBUTES and not grid.names.matches(word)[1]:
            dims = Levels(grid.dataset).axes_of_kind(word, grid.names.dims)
            grid = grid.with_twins_of(dims[0]) if len(dims) > 1 else grid
    return grid


class QueryLookup:
    """All that a field can be queried by. `words` are those of the request, if they are known."""

    def __init__(self, grid: Grid, words: Collection[str] = ()) -> None:
        self.grid, self.axes, self.words = grid, grid.names, list(words)
        self.geolocation = Geolocation(grid, words)
        self.geolocation.check_crs()
        self.true_keys = list(map(true_key, self.geolocation.names))

    @cached_property
    def levels(self) -> Levels:
        """The field's model levels."""
        return Levels(self.grid.dataset)

    def name_of(self, key: str) -> str:
        """What a coordinate is called in messages and results."""
        return key.partition("/")[2] if is_true(key) or is_vertical(key) else self.axes.name_of(key)

    def rank(self, word: str) -> int | None:
        """How loosely a word names an axis or a true coordinate, from 0; None if it names none."""
        rank, dims = self.axes.matches(word)
        if dims:
            return rank
        return _TRUE_RANK if self.geolocation.name_of(word) else None

    def find(self, word: str) -> str | None:
        """The axis or true coordinate that a word names. A vertical one must be asked for."""
        _, dims = self.axes.matches(word)
        if len(dims) > 1 and set(dims[1:]) <= set(self._alike(word, dims[0])):
            return dims[0]
        if dim := self.axes.find(word):
            return dim
        name = self.geolocation.name_of(word)
        return name and true_key(name)

    def followers(self, word: str) -> list[str]:
        """The axes that a word stands for beside the one that it finds.

        If variables lie on several regular grids, as staggered ones do, "lat" means the latitude
        of each, unless the request gives that axis by its own name.
        """
        if kind_from_name(word) not in ("lat", "lon") or (dim := self.find(word)) is None:
            return []
        named = {self.find(other) for other in self.words}
        return [other for other in self._alike(word, dim) if other not in named]

    def require(self, word: str) -> str:
        """The coordinate of any kind that a word names."""
        if key := self.find(word):
            return key
        if name := self.levels.name_of(word):
            return _VERTICAL + name
        if len(plain := self.levels.axes_of_kind(word, self.axes.dims)) > 1:
            raise CallError(f"{word!r} could be any of {listing(plain)}; name one, or give --var")
        if plain:
            units = units_of(self.grid.dataset.variables[plain[0]])
            note(f"{word} is the axis {plain[0]}, in {units}")
            return plain[0]
        try:
            return self.axes.require(word)
        except CallError as error:
            if others := [*self.geolocation.names, *self.vertical_names]:
                raise CallError(f"{error}; {listing(others)} can be used too") from None
            raise

    def resolved(self, option: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """A per-axis option, by the keys that its words name."""
        by_key: dict[str, Any] = {}
        for word, value in values.items():
            key = word if word == BARE or self._is_dim(option, word) else self.require(str(word))
            if key in by_key:
                raise CallError(f"{option} gives the axis {self.name_of(key)} twice; give it once")
            by_key[key] = value
        for word, value in values.items():
            if option in _OF_NEW_NODES and word != BARE and not self._is_dim(option, word):
                by_key = dict.fromkeys(self.followers(str(word)), value) | by_key
        return by_key

    @property
    def vertical_names(self) -> list[str]:
        """Those of pressure, altitude, height and depth that the field lets us compute."""
        offered = self.levels.offered
        return list(dict.fromkeys(n for dim in self.axes.dims for n in offered.get(dim, ())))

    @cached_property
    def horizontal_dims(self) -> set[str]:
        """The dimensions that true coordinates stand for, staggered ones included."""
        return {dim for found in self.geolocation.georeferences() for dim in found.dims}

    def level_dims(self, key: str) -> set[str]:
        """The dimensions that a vertical coordinate stands for, or would if they had it."""
        name, variables = self.name_of(key), self.grid.dataset.variables
        found = (self.levels.coordinate(name, variables[data]) for data in self.axes.data)
        return {*self.levels.offered, *(coordinate.level_dim for coordinate in found if coordinate)}

    def without_rivals(self, keys: Iterable[str], chosen: Collection[str]) -> list[str]:
        """The keys to use, if points give a place in two ways.

        What the user has `chosen` outright wins. Otherwise the grid's own axes do.
        """
        keys = list(keys)
        for others in (list(filter(is_true, keys)), list(filter(is_vertical, keys))):
            if not others:
                continue
            dims = self.horizontal_dims if is_true(others[0]) else self.level_dims(others[0])
            own = [key for key in keys if key in dims]
            is_chosen = any(key in chosen for key in others)
            if own and is_chosen and not any(key in chosen for key in own):
                keys = [key for key in keys if key not in own]
            elif own and is_true(others[0]):
                keys = [key for key in keys if key not in others]
        return keys

    def _alike(self, word: str, dim: str) -> list[str]:
        """The other grids' latitudes or longitudes, if `word` means that and `dim` is one."""
        axes, variables, kind = self.axes, self.grid.dataset.variables, kind_from_name(word)
        if kind not in ("lat", "lon") or axes.kinds.get(dim) != kind:
            return []
        units, found = units_of(variables[axes.name_of(dim)]), []
        for name in axes.data:
            dims = list(map(str, variables[name].dims))
            own = [d for d in dims if axes.kinds.get(d) == kind]
            if len(own) > 1 and dim in own:
                return []
            if len(own) == 1 and {"lat", "lon"} <= set(map(axes.kinds.get, dims)):
                found += own
        return [
            other
            for other in dict.fromkeys(found)
            if other != dim
            and conversion_factor(units_of(variables[axes.name_of(other)]), units) == 1
        ]

    def _is_dim(self, option: str, word: str) -> bool:
        """Whether a word is taken as a dimension's own name, as --factor and --size take it.

        But beside nominal axes, --size means the true lat and lon, as --step does.
        """
        if option == "--size" and word in self.axes.nominal and self.geolocation.name_of(word):
            return False
        return option in ("--factor", "--size") and word in self.axes.dims
