"""The coordinates along which one request interpolates, and how it does so along each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE, Outside
from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.variable_roles import asked_names
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.queries import logarithm
from gridspline_cli.fields.queries.lookup import QueryLookup, is_true, is_vertical
from gridspline_cli.fields.queries.warnings import PlaceWarnings
from gridspline_cli.fields.vertical.levels import VerticalCoordinate
from gridspline_cli.polynomials.scheme import LINEAR, NEAREST, Scheme

T = TypeVar("T")


class Query:
    """The coordinates that have these `keys`, under --method, --outside and --log.

    There are up to three sorts: `dims`, the field's own axes; `true`, a pair of true coordinates;
    and `vertical`, one coordinate that stands in for model levels.
    """

    def __init__(self, lookup: QueryLookup, keys: Sequence[str], at_points: bool) -> None:
        self.lookup, self.grid, self.options = lookup, lookup.grid, lookup.grid.options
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
        return listing(c.name for c in self.coordinates.values())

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
                c = logarithm.log_coordinate(c) if self.is_logarithmic(dim) else c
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
        places = c.place(numbers)
        self._warnings.of_numbers(c, numbers)
        if self.is_logarithmic(dim):
            places = logarithm.log_places(places)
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
                categories.update(asked_names(dataset, [word]))
                del methods[word]
        return categories

    def _by_key(self, option: str, values: Mapping[str, T], keys: Sequence[str]) -> dict[str, T]:
        """An option by key. What names a stand-in applies to what it stands for, and back."""
        by_key: dict[str, T] = self.lookup.resolved(option, values)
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
