"""A field's axes by name: which variable holds each one's nodes, and what a user's word means."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.cf.attributes import attribute
from gridspline_cli.fields.cf.coordinate_kinds import (
    HORIZONTAL,
    CoordinateKind,
    bare_name,
    coordinate_kind,
    holds_dates,
    kind_from_name,
)
from gridspline_cli.fields.cf.variable_roles import asked_names, data_names, is_numeric


class AxisLookup:
    """The axes of the variables that were asked for or, by default, of all the data."""

    def __init__(self, dataset: xr.Dataset, asked: list[str]) -> None:
        self.dataset = dataset
        self.asked = asked_names(dataset, asked)
        self.data = self.asked or data_names(dataset)
        variables = [dataset.variables[name] for name in self.data]
        # The variable of highest rank comes first, so that its order is kept.
        ranked = sorted(filter(is_numeric, variables), key=lambda variable: -variable.ndim)
        self.dims = list(dict.fromkeys(str(dim) for variable in ranked for dim in variable.dims))
        self._mapped = any(attribute(variable, "grid_mapping") for variable in variables)
        #: For each axis that has coordinates, the variable that holds them.
        self.coordinate_names = {
            dim: name for dim in self.dims if (name := self._coordinate_name(dim))
        }
        self.kinds = {dim: self._kind(dim) for dim in self.dims}

    def name_of(self, dim: str) -> str:
        """What an axis is called in messages and results."""
        return self.coordinate_names.get(dim, dim)

    @property
    def listing(self) -> str:
        """The axes, for a message."""
        return listing(map(self.name_of, self.dims))

    def matches(self, word: str) -> tuple[int, list[str]]:
        """The axes that a word may name, and how well: 0 exactly, 1 but for case, 2 by meaning."""
        tests = (
            lambda dim: word in (dim, self.name_of(dim)),
            lambda dim: bare_name(word) in (bare_name(dim), bare_name(self.name_of(dim))),
            lambda dim: (
                kind_from_name(word)
                and kind_from_name(word) == (self.kinds[dim] or kind_from_name(dim))
            ),
        )
        for rank, test in enumerate(tests):
            if dims := list(filter(test, self.dims)):
                return rank, dims
        return len(tests), []

    def find(self, word: str) -> str | None:
        """The axis that a word names, if any."""
        _, dims = self.matches(word)
        if len(dims) > 1:
            raise CallError(f"{word!r} could be any of {listing(dims)}; name one, or give --var")
        return dims[0] if dims else None

    def require(self, word: str) -> str:
        """The axis that a word names."""
        if (dim := self.find(word)) is None:
            self.refuse_unplaced([word], ())
            remedy = ", and --dims gives them names" * ("dim_0" in self.dims)
            whose = f" of {listing(self.asked)}" * bool(self.asked)
            raise CallError(
                f"there is no axis {word!r}; the axes{whose} are {self.listing}{remedy}"
            )
        return dim

    def resolved(self, option: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """A per-axis option, keyed by the axes that its words name."""
        by_dim: dict[str, Any] = {}
        for word, value in values.items():
            dim = BARE if word == BARE else self.require(str(word))
            if dim in by_dim:
                raise CallError(f"{option} gives the axis {dim} twice; give it once")
            by_dim[dim] = value
        return by_dim

    def refuse_unplaced(self, words: Iterable[str], used: Iterable[str]) -> None:
        """Refuse latitudes and longitudes that name no axis, if they were needed for a place."""
        words = [
            w for w in words if kind_from_name(w) in ("lat", "lon") or w in self.auxiliary_latlon
        ]
        if not words or set(self.horizontal) & set(used):
            return
        if self.auxiliary_latlon:
            flat = all(self.dataset.variables[name].ndim == 1 for name in self.auxiliary_latlon)
            kind = f"{'unstructured' if flat else 'curvilinear'} ({listing(self.auxiliary_latlon)})"
        elif self.horizontal and not {"lat", "lon"} & set(self.kinds.values()):
            kind = "rotated" if "rlon" in self.kinds.values() else "projected"
        else:
            return
        raise CallError(
            f"the grid is {kind}, so {' and '.join(words)} cannot be looked up along an axis. "
            f"The axes that can be queried are {self.listing}; for true latitudes and longitudes, "
            "remap with CDO or xESMF"
        )

    @cached_property
    def auxiliary_latlon(self) -> list[str]:
        """Latitudes and longitudes that vary with the data's axes, but are not their nodes."""
        return [
            str(name)
            for name, variable in self.dataset.variables.items()
            if variable.ndim
            and variable.size > 1
            and set(variable.dims) <= set(self.dims)
            and is_numeric(variable)
            and name not in self.coordinate_names.values()
            and coordinate_kind(name, variable) in ("lat", "lon")
        ]

    @cached_property
    def horizontal(self) -> list[str]:
        """The horizontal axes of a geographic or projected field."""
        spanned = {
            dim for name in self.auxiliary_latlon for dim in self.dataset.variables[name].dims
        }
        return [
            dim
            for dim, kind in self.kinds.items()
            if kind in HORIZONTAL or (dim in spanned and kind != "time")
        ]

    @cached_property
    def default_dims(self) -> list[str]:
        """The axes to which a value that names none applies."""
        is_list = len(self.auxiliary_latlon) > 1 and len(self.horizontal) == 1
        if is_list and not self.kinds[self.horizontal[0]]:
            self.refuse_unplaced(self.auxiliary_latlon, ())
        return self.horizontal or [
            dim
            for dim in self.dims
            if (self.kinds[dim] or kind_from_name(dim)) != "time" and not self.is_labelled(dim)
        ]

    def is_labelled(self, dim: str) -> bool:
        """Whether an axis has names, not numbers or dates."""
        if dim not in self.coordinate_names:
            return False
        variable = self.dataset.variables[self.coordinate_names[dim]]
        is_quantity = variable.dtype.kind in "iufm" or holds_dates(variable)
        return variable.ndim > 1 or not is_quantity

    def _coordinate_name(self, dim: str) -> str | None:
        variables = self.dataset.variables
        if dim in variables and variables[dim].dims[:1] == (dim,):
            return dim if variables[dim].ndim == 1 or variables[dim].dtype.kind == "S" else None
        # lat(y) serves as the nodes of y. With lon(y) beside it, y is a list of places.
        found = [
            str(name)
            for name, variable in variables.items()
            if variable.dims == (dim,)
            and name not in self.asked
            and coordinate_kind(name, variable)
        ]
        return found[0] if len(found) == 1 else None

    def _kind(self, dim: str) -> CoordinateKind | None:
        if dim not in self.coordinate_names:
            return None
        variable = self.dataset.variables[self.coordinate_names[dim]]
        kind = coordinate_kind(self.coordinate_names[dim], variable)
        if kind is None and self._mapped:
            letter = str(variable.attrs.get("axis", dim)).lower()
            return "x" if letter == "x" else "y" if letter == "y" else None
        return kind
