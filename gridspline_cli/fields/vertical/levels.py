"""The vertical coordinates that a dataset lets us compute, and how to form each from blocks.

On model levels, pressure and height differ from column to column, and are as large as the data. So
`Levels` computes none: it gives a `VerticalCoordinate`, which holds the unread terms and the
function that combines a block of each.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.cf.attributes import attribute, text_attribute
from gridspline_cli.fields.cf.coordinates import (
    HORIZONTAL,
    coordinate_kind,
    is_vertical_coordinate,
    kind_from_name,
)
from gridspline_cli.fields.cf.models import (
    LEVEL_PREFIXES,
    ROMS_HORIZONTAL,
    WRF_HORIZONTAL,
    WRF_LEVELS,
)
from gridspline_cli.fields.cf.packing import Packing, coordinate_values
from gridspline_cli.fields.cf.roles import data_names, formula_terms_of
from gridspline_cli.fields.cf.units import measure_of, units_of
from gridspline_cli.fields.vertical.definitions import (
    ConvertedFormula,
    Term,
    coefficients_of,
    in_units,
    level_definitions,
    term_of,
)
from gridspline_cli.fields.vertical.formulas import ATTRIBUTES, KINDS
from gridspline_cli.notes import warn

_VERTICAL_NAMES = ("z", "lev", "ilev", "plev", "level", *ATTRIBUTES)
#: Horizontal dimensions that often have no coordinate variable.
_HORIZONTAL_NAMES = ("x", "y")
_HORIZONTAL_PREFIXES = (*WRF_HORIZONTAL, *ROMS_HORIZONTAL)
#: What a variable of each standard name holds.
_QUANTITIES = {attrs["standard_name"]: name for name, attrs in ATTRIBUTES.items()}
_QUANTITIES["height_above_mean_sea_level"] = "altitude"

#: The key of the encoding that marks a variable as a computed coordinate.
_COMPUTED = "computed_coordinate"

#: A function, its terms, and the formula in words.
_Parts = tuple[Callable[..., Array], list[Term], str]


@dataclass(frozen=True, eq=False)
class VerticalCoordinate:
    """A coordinate that differs from column to column, and is formed a block at a time."""

    #: "pressure", "altitude", "height", "depth", or a variable's own name.
    name: str
    #: The data's levels. If `dims` lacks it, the coordinate is known only midway between them.
    level_dim: str
    #: The dimensions of the formed coordinate, in the order in which the data have them.
    dims: tuple[str, ...]
    #: Unread. Each has some of `dims`, in any order.
    terms: tuple[xr.Variable, ...]
    #: Takes one block of each term, as floats with NaN where missing, with all of `dims` in order
    #: and length 1 along those that it lacks. The result has the widest of their types, and may be
    #: one of the blocks itself.
    formula: Callable[[list[Array]], Array]
    #: The attributes of the coordinate as an axis of the output.
    attrs: dict[str, Any]
    #: The formula in words, such as "ap + b * ps".
    origin: str


class Levels:
    """A dataset's model levels. Nothing larger than one number a level is read.

    Pressure, altitude (above sea level), height (above the ground) and depth (below mean sea level)
    come from a variable of that very name, else from the levels' formula, else from a variable of
    that standard name. Any other variable on the levels serves as a coordinate by its own name.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        if computed := [n for n, variable in dataset.variables.items() if is_computed(variable)]:
            dataset = dataset.drop_vars(computed)
        self._dataset = dataset
        self._definitions = level_definitions(dataset)
        self._made: dict[tuple[str, str, tuple[str, ...]], VerticalCoordinate] = {}

    def name_of(self, word: str) -> str | None:
        """The vertical coordinate that a typed word names: exactly, or else without case.

        A quantity whose formula is unknown or lacks a term counts, so that `coordinate` can say so.
        """
        names = dict.fromkeys((*ATTRIBUTES, *map(str, self._dataset.variables)))
        alike = [n for n in names if n.casefold() == word.casefold() and self._is_coordinate(n)]
        if word in alike:
            return word
        return alike[0] if len(alike) == 1 or (alike and alike[0] in ATTRIBUTES) else None

    def axes_of_kind(self, word: str, dims: list[str]) -> list[str]:
        """Those of `dims` that hold the pressure, altitude, height or depth that a word names.

        The nominal ones of model levels are not.
        """
        variables = self._dataset.variables
        plain = [dim for dim in dims if dim in variables and dim not in self._definitions]
        return [dim for dim in plain if _quantity_of_axis(dim, variables[dim]) == word.casefold()]

    def is_vertical(self, dim: str) -> bool:
        """Whether a dimension is one of levels."""
        is_named = dim.lower().startswith(LEVEL_PREFIXES)
        variable = self._dataset.variables.get(dim)
        is_quantity = variable is not None and _quantity_of_axis(dim, variable) is not None
        return is_named or is_quantity or dim in self._vertical_dims

    def coordinate(self, name: str, variable: xr.Variable) -> VerticalCoordinate | None:
        """The coordinate `name` on the levels of `variable`, or None if they have none.

        Its horizontal dimensions may differ from those of a staggered variable.
        """
        if name not in ATTRIBUTES and len(unclear := self._own_dims(name)) > 1:
            raise CallError(
                f"{name} cannot be a vertical coordinate, as its levels may lie along any of "
                f'{listing(unclear)}. Give one of those a coordinate variable with axis = "Z"'
            )
        own = [(str(dim), str(dim)) for dim in variable.dims]
        mass, staggered = WRF_LEVELS
        if variable.sizes.get(staggered) == self._dataset.sizes.get(mass, -1) + 1 > 1:
            own.append((staggered, mass))
        for dim, known_on in own:
            if parts := self._parts(name, known_on):
                function, terms, origin = parts
                dims = _ordered_dims(terms, known_on, variable)
                made = VerticalCoordinate(
                    name=name,
                    level_dim=dim,
                    dims=dims,
                    terms=tuple(term.variable for term in terms),
                    formula=ConvertedFormula.of(function, terms),
                    attrs=self._attrs(name, is_own=origin == name),
                    origin=origin,
                )
                return self._made.setdefault((name, dim, dims), made)
        return None

    @cached_property
    def offered(self) -> dict[str, list[str]]:
        """Which of pressure, altitude, height and depth can be computed on each level dimension."""
        offered: dict[str, list[str]] = {}
        for dim in map(str, self._dataset.dims):
            for name in ATTRIBUTES:
                with suppress(DataError):
                    if self._parts(name, dim):
                        offered.setdefault(dim, []).append(name)
        return offered

    def level_note(self, dim: str) -> str | None:
        """A sentence on what `dim` is not, if it counts levels that follow the terrain."""
        if dim not in self._definitions:
            return None
        kind = KINDS.get(self._definitions[dim].kind)
        if not (description := kind.description if kind else "terrain-following"):
            return None
        note = f"{dim} counts {description} model levels, and is not a pressure, height or depth"
        if dim not in self.offered:
            return f"{note}; the field lacks what is needed to compute those"
        return f"{note}; in its place you can use {listing(self.offered[dim])}"

    def warn_of_nominal(self, dim: str) -> None:
        """Warn if an axis passes for a pressure or a height, but only labels model levels."""
        variable = self._dataset.variables.get(dim)
        if variable is None or variable.dims != (dim,) or dim in self._definitions:
            return
        if _is_reference_pressure(variable):
            what, wanted = "reference pressures of model levels, not the true ones", "pressure"
        elif _is_level_number(dim, variable):
            what, wanted = "the numbers of model levels, not metres", "height"
        else:
            return
        remedy = f"a variable that holds each node's {wanted} can be used by its name"
        if usable := [name for name in self.offered.get(dim, ()) if name != dim]:
            remedy = f"in its place you can use {listing(usable)}"
        warn(f"{dim} holds {what}; {remedy}")

    def supporting(self, dim: str) -> set[str]:
        """The variables that describe the levels of `dim`, and mean nothing once it is replaced.

        Those of the layers' interfaces are among them, unless data lie on the interfaces too.
        """
        if dim not in self._definitions:
            return set()
        by_dim = {d: coefficients_of(self._dataset, own) for d, own in self._definitions.items()}
        names, variables = set().union(*by_dim.values()), self._dataset.variables
        in_use = {d for name, v in variables.items() if name not in names for d in v.dims}
        return names.difference(*(by_dim[other] for other in by_dim if other in in_use - {dim}))

    def terms_of(self, names: Collection[str]) -> set[str]:
        """The variables that define the levels of these, by CF or by a model's own names."""
        terms, variables = set(formula_terms_of(self._dataset, names)), self._dataset.variables
        for dim, definition in self._definitions.items():
            own = set(definition.terms.values())
            if any(dim in variables[name].dims for name in names if name not in own):
                terms |= own
        return terms

    def _is_coordinate(self, name: str) -> bool:
        if name not in ATTRIBUTES:
            return bool(self._own_dims(name))
        try:
            return any(self._parts(name, str(dim)) for dim in self._dataset.dims)
        except DataError:
            return True

    def _own_dims(self, name: str) -> list[str]:
        """The dimensions that may be the levels of a numeric variable: one, unless that is unclear.

        They are those known to be vertical or, failing those, all but horizontal ones and time.
        """
        variable = self._dataset.variables.get(name)
        if variable is None or variable.dtype.kind not in "iuf":
            return []
        if (
            name in self._dataset.dims
            or coordinate_kind(name, variable)
            or name in _HORIZONTAL_NAMES
        ):
            return []
        dims = list(map(str, variable.dims))
        if (known := [dim for dim in dims if dim in self._vertical_dims]) or len(dims) < 2:
            return known
        return [dim for dim in dims if dim not in self._horizontal_and_time_dims]

    @cached_property
    def _vertical_dims(self) -> set[str]:
        """The dimensions that CF's attributes, their names or a formula mark as vertical."""
        dims = {dim for dim in map(str, self._dataset.dims) if dim.lower() in _VERTICAL_NAMES}
        for name, variable in self._dataset.variables.items():
            if variable.dims == (name,) and is_vertical_coordinate(variable):
                dims.add(str(name))
        return dims | set(self._definitions)

    @cached_property
    def _horizontal_and_time_dims(self) -> set[str]:
        dims = {
            dim
            for dim in map(str, self._dataset.dims)
            if kind_from_name(dim)
            or dim in _HORIZONTAL_NAMES
            or dim.startswith(_HORIZONTAL_PREFIXES)
        }
        for name, variable in self._dataset.variables.items():
            kind = coordinate_kind(name, variable)
            is_axis = variable.ndim == 1 and (
                kind or text_attribute(variable, "axis") in ("X", "Y")
            )
            if is_axis or (kind in HORIZONTAL and variable.ndim == 2):
                dims.update(map(str, variable.dims))
        return dims

    def _parts(self, name: str, dim: str) -> _Parts | None:
        """How to form the coordinate `name` on the levels of `dim`."""
        variables = self._dataset.variables
        # A pressure that is the same in all columns of model levels is only a nominal one.
        is_nominal = name in ATTRIBUTES and dim in self._definitions
        if self._own_dims(name) == [dim] and not (is_nominal and variables[name].ndim == 1):
            return np.asarray, [Term(name, variables[name].to_base_variable())], name
        if name not in ATTRIBUTES:
            return None
        stored = self._stored.get((name, dim))
        try:
            if parts := self._computed(name, dim):
                return parts
        except DataError:
            if stored is None:
                raise
        if stored is None:
            return None
        return np.asarray, [in_units(stored, variables[stored], ATTRIBUTES[name]["units"])], stored

    @cached_property
    def _stored(self) -> dict[tuple[str, str], str]:
        """The variable that holds each quantity on each level dimension, by its standard name."""
        stored: dict[tuple[str, str], str] = {}
        for name, variable in self._dataset.variables.items():
            quantity = _QUANTITIES.get(text_attribute(variable, "standard_name"))
            if quantity and variable.ndim > 1 and len(dims := self._own_dims(str(name))) == 1:
                stored.setdefault((quantity, dims[0]), str(name))
        return stored

    def _computed(self, name: str, dim: str) -> _Parts | None:
        if (definition := self._definitions.get(dim)) is None:
            return None
        if definition.kind not in KINDS:
            raise DataError(
                f"{dim} follows {definition.kind}, from which {name} cannot be computed. The known "
                f"formulas are {listing(k for k in KINDS if ' ' not in k)}. A variable that holds "
                f"the {name} of each node can be used by its name"
            )
        if (formula := KINDS[definition.kind].formulas.get(name)) is None:
            return None
        terms = {key: term_of(self._dataset, definition, key) for key in formula.terms}
        origin = formula.text.format_map({key: term.name for key, term in terms.items()})
        return formula.function, list(terms.values()), origin

    def _attrs(self, name: str, is_own: bool) -> dict[str, Any]:
        if not is_own:
            return dict(ATTRIBUTES[name])
        variable = self._dataset.variables[name]
        quantity = _QUANTITIES.get(text_attribute(variable, "standard_name"), name)
        attrs = {"axis": "Z"}
        if quantity in ATTRIBUTES:
            attrs["positive"] = ATTRIBUTES[quantity]["positive"]
        if units := units_of(variable):
            attrs["units"] = units
        kept = ("standard_name", "long_name", "positive")
        return attrs | {key: variable.attrs[key] for key in kept if key in variable.attrs}


def with_computed(dataset: xr.Dataset, words: Collection[str]) -> xr.Dataset:
    """The dataset, with a variable for each vertical coordinate that is asked for as one.

    Such a variable has dimensions and attributes but no values: `is_computed` says to form those.
    It lies on the levels of the other variables that are asked for, or else of most of the data.
    """
    present = {str(name).casefold(): name for name in dataset.variables}
    for name in (word.casefold() for word in words):
        if name not in ATTRIBUTES or name in present:
            continue
        levels, asked = Levels(dataset), [present.get(word.casefold()) for word in words]
        found = [
            (coordinate, dataset.variables[other], other in asked)
            for other in data_names(dataset)
            if (coordinate := levels.coordinate(name, dataset.variables[other]))
            and coordinate.level_dim in coordinate.dims
        ]
        if not found:
            continue
        votes = Counter(coordinate.level_dim for coordinate, _, _ in found)
        coordinate = max(found, key=lambda own: (own[2], votes[own[0].level_dim]))[0]
        attrs = {key: ATTRIBUTES[name][key] for key in ("standard_name", "long_name", "units")}
        on_dims = [v for _, v, _ in found if set(v.dims) == set(coordinate.dims)]
        for alike, key in product(on_dims[:1], ("coordinates", "grid_mapping")):
            attrs |= {key: link} if (link := attribute(alike, key)) else {}
        dtype = Packing.of(max(coordinate.terms, key=lambda term: term.size)).dtype
        blank = np.broadcast_to(np.zeros((), dtype), [dataset.sizes[d] for d in coordinate.dims])
        dataset = dataset.assign({name: xr.Variable(coordinate.dims, blank, attrs, {_COMPUTED: 1})})
    return dataset


def is_computed(variable: xr.Variable) -> bool:
    """Whether `with_computed` made a variable."""
    return _COMPUTED in variable.encoding


def _ordered_dims(terms: list[Term], level_dim: str, variable: xr.Variable) -> tuple[str, ...]:
    """The terms' dimensions in the order of `variable`, as far as it has them."""
    by_rank = sorted((term.variable for term in terms), key=lambda term: -term.ndim)
    dims = list(dict.fromkeys([*(str(dim) for term in by_rank for dim in term.dims), level_dim]))
    order = [str(dim) for dim in variable.dims]
    # A staggered variable has other horizontal dimensions, which then stand where its own do.
    lacking = iter([dim for dim in dims if dim not in order])
    spare = [dim for dim in order if dim not in dims][::-1][: len(set(dims) - set(order))]
    placed = [
        next(lacking) if dim in spare else dim for dim in order if dim in dims or dim in spare
    ]
    return (*placed, *lacking)


def _quantity_of_axis(name: str, variable: xr.Variable) -> str | None:
    """Which of pressure, altitude, height and depth a coordinate variable holds, if any."""
    if _is_pressure_axis(name, variable):
        return "pressure"
    if measure_of(units_of(variable)) != "length" or coordinate_kind(name, variable):
        return None
    if standard_name := text_attribute(variable, "standard_name"):
        is_depth = standard_name.startswith("depth_below")
        return "depth" if is_depth else _QUANTITIES.get(standard_name)
    words = f"{name} {text_attribute(variable, 'long_name')}".lower()
    said = re.search("depth|altitude|height", words)
    positive = text_attribute(variable, "positive").lower()
    if positive == "down" or (said and said[0] == "depth"):
        # Some models count depths upward, as negative numbers.
        is_downward = positive != "up" and coordinate_values(variable).max(initial=0) > 0
        return "depth" if is_downward else None
    return said[0] if said else "height" if positive == "up" else None


def _is_pressure_axis(name: str, variable: xr.Variable) -> bool:
    """Whether a coordinate says that it is pressure. Units do not do: model levels have hPa too."""
    words = " ".join([name, *(text_attribute(variable, k) for k in ("standard_name", "long_name"))])
    return (
        measure_of(units_of(variable)) == "pressure"
        and bool(re.search("pressure|isobaric|plev", words, re.IGNORECASE))
        and not re.search("hybrid|sigma|model|ref|approx", words, re.IGNORECASE)
    )


def _is_reference_pressure(variable: xr.Variable) -> bool:
    """Whether an axis says that its pressures hold only under a standard surface pressure."""
    words = text_attribute(variable, "long_name")
    is_said = re.search(r"\b(ref(erence)?|approx\w*|nominal|hybrid)\b", words, re.IGNORECASE)
    return measure_of(units_of(variable)) == "pressure" and bool(is_said)


def _is_level_number(name: str, variable: xr.Variable) -> bool:
    """Whether an axis that is called a height or a depth has no length, and counts levels."""
    standard_name, units = text_attribute(variable, "standard_name"), units_of(variable)
    if measure_of(units) or not re.match("height|altitude|depth", standard_name or name.lower()):
        return False
    words = f"{text_attribute(variable, 'long_name')} {units}"
    if re.search("generali[sz]ed|index", words, re.IGNORECASE):
        return True
    if re.search("level|layer", words, re.IGNORECASE):  # true depths are often called levels too
        return variable.dtype.kind in "iuf" and bool((np.abs(np.diff(variable.values)) == 1).all())
    counts = np.array_equal(variable.values, np.arange(1, variable.size + 1))
    return bool(standard_name) and not units and counts
