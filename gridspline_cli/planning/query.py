"""The coordinates along which one request interpolates, and how it does so along each.

A `Query` holds the scheme and the other options for each of some keys (see `keys.py`).
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE, CellMethod, Outside
from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.axis import OUTSIDE_REMEDY, Axis, rounding_of
from gridspline_cli.engine.mesh.mesh import Located
from gridspline_cli.engine.recipe import Clip
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError, OutsidePoint, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.units import conversion_factor, measure_of
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.text import number_and_unit
from gridspline_cli.fields.vertical.levels import VerticalCoordinate
from gridspline_cli.notes import QUIET, note
from gridspline_cli.options import Method
from gridspline_cli.planning.checks import PlaceWarnings
from gridspline_cli.planning.keys import QueryLookup, is_true, is_vertical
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


def _reach_in_metres(given: str | None) -> float:
    if given is None:
        return np.inf
    number, units = number_and_unit(str(given)) or (0, "")
    if measure_of(units) != "length" or not number > 0:
        raise CallError(
            f"--reach is {given!r}; it must be a distance with its unit of length, such as 50km"
        )
    return number * (conversion_factor(units, "m") or 1)


T = TypeVar("T")
NO_TARGET_AXES = (
    "--vector-axes target needs a target grid whose axes to take: resample onto it with --like"
)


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

        methods = dict(self.options.methods)
        if at_points and (name := next((m.cells for m in methods.values() if m.cells), None)):
            raise CallError(f"--method {name} is for cells, and points have none; use resample")
        if at_points and self.options.vector_axes == "target":
            raise CallError(NO_TARGET_AXES)
        #: How far away, in metres, a node may be that fills a result.
        self.reach = _reach_in_metres(self.options.reach)
        #: The nodes at each of which every point is wanted, for the keys that the points lack.
        self.nodes: dict[str, Array] = {}
        #: The methods that ``--method VARIABLE=NAME`` gives. Nearest marks a category.
        self.own_methods = self._taken_by_variables(methods, keys)
        self._methods = self._by_key("--method", methods, keys)
        #: The axes that stay as they are, and so get no new cells whatever the method.
        self.kept_dims: set[str] = set()
        self._clips = {self._clipped(word): clip for word, clip in self.options.clips.items()}
        self._variants: dict[Method, Query] = {}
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

    def of(self, name: str) -> "Query":
        """The query for one variable. Its own method stands in for the one that names no axis.

        An axis that is named keeps its method, unless all are named.
        """
        method = self.own_methods.get(name)
        if method is None or method.scheme == NEAREST:
            return self
        if method not in self._variants:
            named = {} if set(self.coordinates) <= set(self._methods) else self._methods
            variant = self._variants[method] = copy(self)
            variant.own_methods, variant._methods, variant._bases = {}, named | {BARE: method}, {}
        return self._variants[method]

    def clip_of(self, name: str, is_bare_too: bool = True) -> Clip:
        """A variable's own bounds, or else those that name no variable."""
        return self._clips.get(name, self._clips[BARE] if is_bare_too else None)

    def cell_method(self, key: str) -> CellMethod | None:
        """How new cells are filled along a coordinate or a dimension, if it is not sampled."""
        has_labels = key in self.coordinates and self.coordinates[key].labels is not None
        return None if has_labels or key in self.kept_dims else self._method(key).cells

    def has_cells(self, key: str) -> bool:
        """Whether any variable is to have means or totals along a coordinate."""
        keys = [key, *self.horizontal_dims] if is_true(key) else [key]
        queries = [self, *map(self.of, self.own_methods)]
        return any(query.cell_method(own) for query in queries for own in keys)

    def scheme(self, key: str) -> Scheme:
        """The scheme along a coordinate, or along a dimension that true coordinates stand for."""
        if key in self.coordinates and self.coordinates[key].labels is not None:
            return NEAREST
        scheme = self._method(key).scheme
        if self.options.hermite and key in self._methods and scheme not in (NEAREST, LINEAR):
            name = self.lookup.name_of(key)
            raise CallError(f"beside --hermite, the method of {name} must be nearest or linear")
        return scheme

    def schemes_of(self, locator: Locator) -> dict[str, Scheme]:
        """The scheme along each of a locator's dimensions, by which it inverts its map."""
        return {dim: self.scheme(dim) for dim in locator.dims}

    def is_guarded(self, key: str) -> bool:
        """Whether the scheme may step down in wide cells, as only our own default does."""
        return self._method(key).is_default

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

    def position(self, dim: str, numbers: Array) -> Floats:
        """Where the engine is to evaluate along one of `dims`, for the numbers that were given."""
        try:
            places = self.coordinates[dim].place(numbers)
        except OutsidePoint as error:
            raise OutsidePoint(str(error), self.leaders.get(dim, dim), error.index) from None
        return log_places(places) if dim in self._logarithmic else places

    def place(self, dim: str, numbers: Array) -> Floats:
        """As `position`, with warnings about where the numbers lie."""
        c, places = self.coordinates[dim], self.position(dim, numbers)
        if self.cell_method(dim) or QUIET.get():
            return places
        self._warnings.of_numbers(c, numbers)
        if not self.options.hermite:
            self._warnings.of_wide_cells(c, self.basis(self.summed(dim), self.scheme(dim)), places)
        return places

    def located(self, locator: Locator, numbers: Mapping[str, Array]) -> Located:
        """Points on a locator's grid, from their true coordinates by key."""
        policy, pairs = self.outside(self.true[0]), zip(locator.names, self.true, strict=True)
        points = {name: numbers[key].astype(np.float64, copy=False) for name, key in pairs}
        located = locator.locate(
            points, self.schemes_of(locator), policy, self.options.thread_count
        )
        if policy == "error" and located.outside.any():
            index = int(located.outside.argmax())
            place = ", ".join(f"{name} = {x[index]:.10g}" for name, x in points.items())
            spans = zip(locator.names, locator.extent, strict=True)
            extent = " and ".join(f"{name} {low:.6g} to {high:.6g}" for name, (low, high) in spans)
            raise OutsidePoint(
                f"{place} is outside the {locator.kind} grid, which lies within {extent}; "
                + OUTSIDE_REMEDY,
                self.true[0],
                index,
            )
        return located

    def directions(self, locator: Locator, located: Located) -> Floats:
        """`Locator.directions`, under the query's schemes."""
        return locator.directions(located, self.schemes_of(locator), self.options.thread_count)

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

    def _method(self, key: str) -> Method:
        return self._methods.get(key, self._methods[BARE])

    def _taken_by_variables(
        self, methods: dict[str, Method], keys: Sequence[str]
    ) -> dict[str, Method]:
        """Take out of `methods` the words that name a variable, and no coordinate in use."""
        used, taken = {self.lookup.name_of(key).casefold() for key in keys}, dict[str, Method]()
        variables = {str(name).casefold() for name in self.grid.dataset.variables}
        for word in list(methods):
            if self.grid.lacks(word):  # its method still decides whether there are new cells
                taken[word] = methods.pop(word)
            elif word.casefold() in variables - used and self.lookup.rank(word) is None:
                if self.options.hermite and methods[word].scheme != NEAREST:
                    raise CallError(f"beside --hermite, the method of {word} must be nearest")
                taken |= dict.fromkeys(self.grid.names.roles.asked([word]), methods.pop(word))
        return taken

    def _clipped(self, word: str) -> str:
        """The variable that a word of --clip names."""
        try:
            is_idle = word == BARE or self.grid.lacks(word)
            return word if is_idle else self.grid.names.roles.asked([word])[0]
        except CallError as error:
            raise CallError(f"--clip: {error}") from None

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
