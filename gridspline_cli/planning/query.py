"""The coordinates along which one request interpolates, and how it does so along each.

A coordinate goes by a *key*. The key of one of the field's own axes is its dimension. A true
coordinate (latitude on a curvilinear grid) and a vertical one (pressure on model levels) have their
name behind a prefix, since a dimension may have the same name and mean something else.

`QueryLookup` turns the user's words into keys. `Query` holds, for some keys, the scheme and the
other options along each. The last functions say which derivatives are wanted, and name them.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE, Outside
from gridspline_cli.engine.arrays import Array, Floats, Nu
from gridspline_cli.engine.axis import Axis, rounding_of
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError, OutsidePoint, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.coordinates import kind_from_name
from gridspline_cli.fields.cf.units import conversion_factor, split_since, units_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.vertical.levels import Levels, VerticalCoordinate
from gridspline_cli.notes import note
from gridspline_cli.planning.checks import PlaceWarnings
from gridspline_cli.polynomials.scheme import LINEAR, NEAREST, Scheme


def log_coordinate(c: Coordinate) -> Coordinate:
    """The coordinate whose nodes are the logarithms of this one's."""
    nodes = c.nodes()
    if c.axis.period or c.labels is not None or nodes[0] <= 0:
        raise CallError(
            f"--log needs an axis of positive numbers with no period, but {c.name} runs from "
            f"{' to '.join(c.texts(c.ends))}"
        )
    logarithms = np.log(nodes)
    # A node's relative rounding is the absolute rounding of its logarithm.
    stored = nodes.astype(c.dtype) if c.dtype.kind == "f" else nodes
    rounding = rounding_of(stored) / nodes + rounding_of(logarithms)
    low, high = c.axis.domain
    # A lower reach of +inf is none: the domain then begins at the first node.
    axis = Axis.through(c.name, logarithms, rounding=rounding).bounded(
        c.axis.outside, np.log(low) if low > 0 else np.inf, np.log(high)
    )
    return replace(c, axis=axis, stored_nodes=logarithms)


def log_places(places: Floats) -> Floats:
    """The logarithms. A place that is not positive lies infinitely far below the nodes."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(places, 0))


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
        plain = self.levels.pressure_axes(self.axes.dims) if word.casefold() == "pressure" else []
        if len(plain) == 1:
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


T = TypeVar("T")


class Query:
    """The coordinates that have these `keys`, under --method, --outside and --log.

    There are up to three sorts: `dims`, the field's own axes; `true`, a pair of true coordinates;
    and `vertical`, one coordinate that stands in for model levels.
    """

    def __init__(self, lookup: QueryLookup, keys: Sequence[str], at_points: bool) -> None:
        self.lookup, self.grid, self.options = lookup, lookup.grid, lookup.grid.options
        #: For each axis that goes with another grid's latitude or longitude, the key of that one.
        self.leaders = {
            dim: key
            for word in lookup.words
            for dim in lookup.followers(word)
            if (key := lookup.find(word)) and key in keys
        }
        #: The keys that have numbers of their own. At points, the others take their leaders'.
        self.given, keys = list(keys), list(dict.fromkeys([*keys, *self.leaders]))
        self.dims = [key for key in keys if not is_true(key) and not is_vertical(key)]
        self.true = lookup.true_keys if any(map(is_true, keys)) else []
        self.vertical = next(filter(is_vertical, keys), None)
        #: The dimensions that the true and the vertical coordinates stand for.
        self.horizontal_dims = lookup.horizontal_dims if self.true else set()
        self.level_dims = lookup.level_dims(self.vertical) if self.vertical else set()
        self._check(keys)

        methods = dict(self.options.schemes)
        #: The variables that ``--method VARIABLE=nearest`` marks as categories.
        self.categories = self._taken_categories(methods, keys)
        self._schemes = self._by_key("--method", methods, keys)
        self._policies = self._by_key("--outside", self.options.policies, keys)
        self._logarithmic = self._by_key("--log", dict.fromkeys(self.options.logarithmic), keys)
        if not self.horizontal_dims.isdisjoint(self._logarithmic):
            raise CallError("--log is for an axis or a vertical coordinate, not for true places")

        #: By key, what reads and describes the numbers that the user gives.
        self.coordinates = self._coordinates(keys, at_points)
        self._summed: dict[Any, Coordinate] = {}
        self._bases: dict[tuple[Coordinate, Scheme, int], Basis] = {}
        self._warnings = PlaceWarnings(self.grid)

    @property
    def replaced_dims(self) -> set[str]:
        """The field's dimensions that its results do not keep as they are."""
        return {*self.dims, *self.horizontal_dims, *self.level_dims}

    @property
    def listing(self) -> str:
        """The coordinates' names, for a message."""
        return listing(self.coordinates[key].name for key in self.given)

    def scheme(self, key: str) -> Scheme:
        """The scheme along a coordinate, or along a dimension that true coordinates stand for."""
        if key in self.coordinates and self.coordinates[key].labels is not None:
            return NEAREST
        scheme = self._schemes.get(key, self._schemes[BARE])
        if self.options.hermite and key in self._schemes and scheme not in (NEAREST, LINEAR):
            name = self.lookup.name_of(key)
            raise CallError(f"beside --hermite, the method of {name} must be nearest or linear")
        return scheme

    def schemes_of(self, locator: Locator) -> dict[str, Scheme]:
        """The scheme along each of a locator's dimensions, by which it inverts its map."""
        return {dim: self.scheme(dim) for dim in locator.dims}

    def is_guarded(self, key: str) -> bool:
        """Whether the scheme may step down in wide cells, as only our own default does."""
        return self.options.has_default_scheme and key not in self._schemes

    def outside(self, key: str) -> Outside:
        """What a point gets that is beyond the nodes along a coordinate."""
        return self._policies.get(key, self._policies[BARE])

    def is_logarithmic(self, key: str) -> bool:
        """Whether the spline is one in the logarithm of a coordinate."""
        return key in self._logarithmic

    def summed(self, dim: str, locator: Locator | None = None) -> Coordinate:
        """A dimension as the engine sums along it: one of `dims`, or one of a locator's."""
        if (dim, locator) not in self._summed:
            if locator:
                c = locator.coordinates[dim].with_outside(self.outside(self.true[0]))
            else:
                c = self.coordinates[dim]
                c = log_coordinate(c) if self.is_logarithmic(dim) else c
            self._summed[dim, locator] = c
        return self._summed[dim, locator]

    def basis(self, c: Coordinate, scheme: Scheme, entries: int = 1) -> Basis:
        """A scheme on a `summed` dimension. Variables share these, and so their tables."""
        if (c, scheme, entries) not in self._bases:
            self._bases[c, scheme, entries] = Basis(c.axis, scheme, entries, self.is_guarded(c.dim))
        return self._bases[c, scheme, entries]

    def place(self, dim: str, numbers: Array) -> Floats:
        """Where the engine is to evaluate along one of `dims`, for the numbers that were given."""
        c = self.coordinates[dim]
        try:
            places = c.place(numbers)
        except OutsidePoint as error:
            raise OutsidePoint(str(error), self.leaders.get(dim, dim), error.index) from None
        self._warnings.of_numbers(c, numbers)
        if self.is_logarithmic(dim):
            places = log_places(places)
        if not self.options.hermite:
            self._warnings.of_wide_cells(c, self.basis(self.summed(dim), self.scheme(dim)), places)
        return places

    def vertical_numbers(self, numbers: Array) -> Floats:
        """The targets of the columns, for the numbers that were given."""
        assert self.vertical
        self._warnings.of_pressures(self.coordinates[self.vertical], numbers)
        return numbers.astype(np.float64, copy=False)

    def levels_of(self, variable: xr.Variable) -> VerticalCoordinate | None:
        """The vertical coordinate on a variable's levels, if one is asked for and they have it."""
        if self.vertical is None:
            return None
        return self.lookup.levels.coordinate(self.lookup.name_of(self.vertical), variable)

    def attributes(self, key: str) -> dict[str, Any]:
        """How a result describes a true or a vertical coordinate."""
        if is_true(key):
            return self.lookup.geolocation.attributes(self.lookup.name_of(key))
        return dict(self._first_levels().attrs)

    def _check(self, keys: Sequence[str]) -> None:
        name_of = self.lookup.name_of
        if lacking := [key for key in self.true if key not in keys]:
            raise CallError(
                f"a true place needs both {' and '.join(map(name_of, self.true))}, but "
                f"{name_of(lacking[0])} is not given; the grid's own axes are "
                f"{self.grid.names.listing}"
            )
        if len(vertical := list(filter(is_vertical, keys))) > 1:
            raise CallError(f"{listing(map(name_of, vertical))} each give the level; give one")
        for others, dims in ((self.true, self.horizontal_dims), (vertical, self.level_dims)):
            if rivals := [dim for dim in self.dims if dim in dims]:
                raise CallError(
                    f"{listing(map(name_of, others))} and {listing(map(name_of, rivals))} give "
                    "the same place in two ways; leave one of them out"
                )
        if self.options.hermite and (self.true or vertical or self.options.logarithmic):
            raise CallError("--hermite works along a field's own axes only, and without --log")

    def _taken_categories(self, methods: dict[str, Scheme], keys: Sequence[str]) -> set[str]:
        """Take out of `methods` the words that name a variable, and no coordinate in use."""
        dataset, categories = self.grid.dataset, set()
        used = {self.lookup.name_of(key).casefold() for key in keys}
        variables = {str(name).casefold() for name in dataset.variables}
        for word, scheme in list(methods.items()):
            if word.casefold() in variables - used and self.lookup.rank(word) is None:
                if scheme != NEAREST:
                    raise CallError(
                        f"--method {word}={scheme.name}: a variable can only be marked as nearest; "
                        "for another scheme, run it alone with --var"
                    )
                categories.update(self.grid.names.roles.asked([word]))
                del methods[word]
        return categories

    def _by_key(self, option: str, values: Mapping[str, T], keys: Sequence[str]) -> dict[str, T]:
        """A per-axis option by key.

        A value for true coordinates also applies to the grid's own two dimensions, and one for the
        dimension of model levels also applies to the vertical coordinate.
        """
        by_key: dict[str, T] = self.lookup.resolved(option, values)
        for word, value in values.items():
            followers = [] if word == BARE else self.lookup.followers(word)
            by_key = {dim: value for dim in followers if dim in keys} | by_key
        if idle := [key for key in by_key if key not in (BARE, *keys, *self.replaced_dims)]:
            names = listing(map(self.lookup.name_of, idle))
            note(f"{option} has no effect on {names}, which is not interpolated")
        horizontal = [*self.true, *sorted(self.horizontal_dims)]
        # A locator may have a scheme for each of its axes, but has one policy for both.
        joint = [
            key for key in (horizontal if option == "--outside" else self.true) if key in by_key
        ]
        if len({by_key[key] for key in joint}) > 1:
            names = " and ".join(map(self.lookup.name_of, joint))
            raise CallError(f"{option} differs for {names}, which are located together")
        if joint:
            by_key = dict.fromkeys(horizontal, by_key[joint[0]]) | by_key
        for dim in sorted(self.level_dims & set(by_key)):
            by_key.setdefault(str(self.vertical), by_key[dim])
        return by_key

    def _coordinates(self, keys: Sequence[str], at_points: bool) -> dict[str, Coordinate]:
        own = self.grid.coordinates(self.dims, at_points)
        found = {dim: c.with_outside(self.outside(dim)) for dim, c in own.items()}
        for dim in self.dims:
            if sentence := self.lookup.levels.level_note(dim):
                note(sentence)
        for key in self.true:
            found[key] = replace(
                self.lookup.geolocation.coordinate(self.lookup.name_of(key)), dim=key
            )
        if self.vertical:
            # Each column has its own nodes, so this axis only carries the name and the units.
            levels = self._first_levels()
            units = str(levels.attrs.get("units", ""))
            axis = Axis.even(levels.name, 0, 1, 1)
            found[self.vertical] = Coordinate(self.vertical, axis, range(1), units=units)
            if levels.origin != levels.name:
                note(f"{levels.name} is {levels.origin}" + (f", in {units}" if units else ""))
        return {key: found[key] for key in keys}

    def _first_levels(self) -> VerticalCoordinate:
        names, variables = self.grid.names, self.grid.dataset.variables
        for name in names.data:
            if levels := self.levels_of(variables[name]):
                return levels
        raise CallError(
            f"none of {listing(names.data)} lies on levels that have a "
            f"{self.lookup.name_of(str(self.vertical))}; the axes are {names.listing}"
        )


# --- Which derivatives are asked for, and their names and units.

#: The key of a coordinate for each differentiation, sorted: ``("x", "x", "y")``.
Derivative = tuple[str, ...]
#: The value itself is the derivative along nothing.
VALUE: Derivative = ()


def named_derivatives(query: Query) -> list[Derivative]:
    """The derivatives that --derivative names."""
    lookup = query.lookup
    named = [tuple(sorted(map(lookup.require, words))) for words in query.options.derivatives]
    if idle := {key for derivative in named for key in derivative} - set(query.coordinates):
        raise CallError(
            f"a derivative along {listing(map(lookup.name_of, sorted(idle)))} needs that axis to "
            "be interpolated; give a coordinate for it"
        )
    return named


def derivatives_along(keys: Sequence[str], query: Query) -> list[Derivative]:
    """The value, then each derivative that is asked of a variable that has these coordinates."""
    own = {query.leaders.get(key, key): key for key in keys}
    named = (tuple(sorted(own.get(key, key) for key in d)) for d in named_derivatives(query))
    wanted = [VALUE, *(d for d in named if set(d) <= set(keys))]
    # Between labels there is no slope.
    numeric = [key for key in keys if query.coordinates[key].labels is None]
    for order, is_asked in ((1, query.options.gradient), (2, query.options.hessian)):
        if is_asked:
            wanted += (tuple(sorted(d)) for d in combinations_with_replacement(numeric, order))
    for derivative in wanted:
        _check_order(derivative, keys, query)
    return list(dict.fromkeys(wanted))


def _check_order(derivative: Derivative, keys: Sequence[str], query: Query) -> None:
    """Refuse what would need the second derivatives of a grid's map, or of its levels."""
    names = listing(map(query.lookup.name_of, derivative))
    if len(derivative) > 1 and not set(derivative).isdisjoint(query.true):
        raise CallError(
            f"the derivative along {names} is of order {len(derivative)}, but along true "
            "coordinates there are only first derivatives; use --gradient"
        )
    if len(derivative) > 1 and query.vertical in keys and set(derivative) != {query.vertical}:
        name = query.lookup.name_of(str(query.vertical))
        raise CallError(
            f"the derivative along {names} is of order {len(derivative)}, but at constant {name} "
            "there are only first derivatives; use --gradient"
        )


def derivative_name(name: str, axes: Sequence[str], nu: Nu) -> str:
    """The name of a derivative, or of the variable itself.

    >>> derivative_name("T", ["x", "y", "z"], (2, 1, 0))
    'd3T_dx2_dy'
    """
    if not any(nu):
        return name
    parts = [f"d{axis}{_above_one(k)}" for axis, k in zip(axes, nu, strict=True) if k]
    return "_".join([f"d{_above_one(sum(nu))}{name}", *parts])


def derivative_attributes(
    name: str, attrs: dict[str, Any], coordinates: Sequence[Coordinate], nu: Nu
) -> dict[str, Any]:
    """A derivative's description and units, given the variable's attributes."""
    pairs = [(c, k) for c, k in zip(coordinates, nu, strict=True) if k]
    along = ", ".join(c.name for c, k in pairs for _ in range(k))
    described: dict[str, Any] = {
        key: attrs[key] for key in ("coordinates", "grid_mapping") if key in attrs
    }
    described["long_name"] = f"derivative of {attrs.get('long_name', name)} along {along}"
    own = split_since(str(attrs.get("units", "")))[0]
    factors = [f"({own})" if "/" in own else own] if own not in ("", "1") else []
    for c, k in pairs:
        if (unit := split_since(c.units)[0]) not in ("", "1"):
            factors.append(f"{unit}-{k}" if re.fullmatch(r"[A-Za-z_]+", unit) else f"({unit})-{k}")
    if factors or own:
        described["units"] = " ".join(factors) or own
    return described


def _above_one(order: int) -> str:
    return str(order) if order > 1 else ""
