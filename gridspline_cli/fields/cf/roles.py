"""What each variable of a dataset is for: data, or a description of data.

`Roles` reads that once for a dataset. It tells the data from their coordinates, bounds, masks and
formula terms, and finds what belongs to a grid's cells and so cannot be carried to other cells.
"""

import re
from collections.abc import Collection, Hashable, Iterable, Iterator
from functools import cached_property

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.cf import models
from gridspline_cli.fields.cf.attributes import LINKS, bounds_of, linked, text_attribute
from gridspline_cli.fields.cf.coordinates import (
    CoordinateKind,
    coordinate_kind,
    holds_dates,
    kind_from_name,
)
from gridspline_cli.fields.cf.time import declares_coded_dates
from gridspline_cli.fields.cf.units import is_time_since, units_of

_BOUNDS_NAME = re.compile(r".+_(bnds|bounds)")
#: Names and long names that mean an area, a volume or a weight in any file: CMIP's, CDO's, NCO's.
_MEASURE_NAME = re.compile(
    r"areacell[aor]|volcello|cell_(area|volume|weights)|grid_area|gaussian_weights?|area_?weights?"
)
_MEASURE_LONG_NAME = re.compile(
    r"(gauss\w*|area|latitude|quadrature|cell|grid)[- _]weights?|"
    r"(grid[- _]?)?(cell|box)[- _](area|volume)|curvilinear coordinate metric.*|"
    r"(area|volume) of (\w+ ){0,2}(grid ?)?(cell|box)(e?s)?",
    re.I,
)


class Roles:
    """The part that each variable plays in a dataset, by CF's links and by its model's habits.

    Only names and attributes are read, each on first need, and the answers are kept. A `Grid` holds
    the one object for its dataset, as `grid.names.roles`.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._variables = {str(name): variable for name, variable in dataset.variables.items()}
        self._kinds: dict[Hashable, CoordinateKind | None] = {}

    def kind(self, name: Hashable) -> CoordinateKind | None:
        """The kind of coordinate that a variable claims to be, as `coordinate_kind` gives it."""
        if name not in self._kinds:
            self._kinds[name] = coordinate_kind(name, self._variables[str(name)])
        return self._kinds[name]

    def named_by(self, *keys: str) -> set[str]:
        """The names to which any variable links by these attributes, present or not."""
        return {name for variable in self._variables.values() for name in linked(variable, keys)}

    @cached_property
    def models(self) -> list[models.Model]:
        """The models whose habits apply to this dataset."""
        return models.models_of(self._dataset)

    @cached_property
    def terms(self) -> set[str]:
        """The variables that are terms of a vertical coordinate's formula."""
        return self.named_by("formula_terms") & set(self._variables)

    @cached_property
    def data(self) -> list[str]:
        """The data variables, whether or not xarray has decoded the others as coordinates."""
        dataset = self._dataset
        support = {*dataset.coords, *str(dataset.attrs.get("coordinates", "")).split()}
        support |= self.named_by(*LINKS) | {t for t in self.terms if self._variables[t].ndim < 2}
        return [
            name
            for name, variable in self._variables.items()
            if variable.ndim and name not in support and not _BOUNDS_NAME.fullmatch(name)
            if variable.dtype.kind == "O" or self.kind(name) not in ("lat", "lon")
        ]

    def asked(self, words: list[str]) -> list[str]:
        """The variables that a user's words name, matched exactly or else without case."""
        names = []
        for word in words:
            found = [name for name in self._variables if name.casefold() == word.casefold()]
            if word not in found and len(found) != 1:
                raise CallError(
                    f"there is no variable {word!r}; the field has {listing(self.data, 40)}"
                )
            names.append(word if word in found else found[0])
            if not is_numeric(self._variables[names[-1]]):
                raise DataError(f"{names[-1]} does not hold numbers, so it cannot be interpolated")
        return list(dict.fromkeys(names))

    def with_support(self, names: list[str]) -> list[str]:
        """These variables and all that describe them, in the dataset's order."""
        variables, data = self._variables, set(self.data)
        dims = {dim for name in names for dim in variables[name].dims}
        kept = set(names) | {
            name
            for name, variable in variables.items()
            if (name not in data and set(variable.dims) <= dims)
            or (name == models.WRF_DATES and is_text(variable) and variable.dims[0] in dims)
        }
        while True:
            more = {n for name in kept for n in linked(variables[name], (*LINKS, "formula_terms"))}
            more |= {str(dim) for name in kept for dim in variables[name].dims}
            if not (more := (more & set(variables)) - kept):
                return [name for name in variables if name in kept]
            kept |= more

    def land_masks(self, name: str) -> tuple[str, ...]:
        """The variables whose zeros mark where this one is missing. Only ROMS has such masks."""
        return models.roms_land_masks(self._dataset, name) if models.ROMS in self.models else ()

    def cell_quantities(self, changed_dims: Collection[str]) -> set[str]:
        """The variables that are wrong once these dimensions have other nodes.

        Halving the cells would leave each with the area of the old one, and weights would sum to
        twice what they did. The same goes for layers' thicknesses when the levels change, and for
        coded dates when the times do. They are dropped, as a wrong one is worse than none.
        """
        changed = set(changed_dims)
        times = set(filter(self._is_time, changed))
        measures = self.named_by("cell_measures")
        found = {*self._on_other_dims(changed), *self._bounds_of_terms(changed)}
        for name, variable in self._variables.items():
            dims = tuple(map(str, variable.dims))
            if dims == (name,):
                continue
            if self._is_thickness(name):
                is_column = sum(not self._is_time(dim) for dim in dims) == 1
                spoiled_by = set(dims[:-2] if len(dims) > 2 else dims if is_column else ()) - times
            elif name in measures or self._is_measure(name):
                spoiled_by = set(dims) - times
            else:
                spoiled_by = times if times & set(dims) and self._is_date_part(name) else set()
            if spoiled_by & changed:
                found.add(name)
        return found

    def _is_time(self, dim: str) -> bool:
        along = (self.kind(name) for name, v in self._variables.items() if v.dims == (dim,))
        return kind_from_name(dim) == "time" or "time" in along

    def _is_thickness(self, name: str) -> bool:
        return (
            name == "thkcello"
            or text_attribute(self._variables[name], "standard_name") == "cell_thickness"
            or any(re.fullmatch(model.thicknesses, name) for model in self.models)
        )

    def _is_measure(self, name: str) -> bool:
        variable = self._variables[name]
        if name == "gw" and variable.ndim > 1:  # groundwater, and not Gaussian weights
            return False
        return bool(
            text_attribute(variable, "standard_name") == "cell_area"
            or _MEASURE_NAME.fullmatch(name)
            or _MEASURE_LONG_NAME.fullmatch(text_attribute(variable, "long_name"))
            or any(re.fullmatch(model.measures, name) for model in self.models)
        )

    def _is_date_part(self, name: str) -> bool:
        """Whether a variable spells or codes the dates of a time axis, or a part of them."""
        variable = self._variables[name]
        is_named = name.lower() == "date" or any(
            re.fullmatch(model.date_parts, name) for model in self.models
        )
        if is_text(variable):
            is_named = is_named or (name.lower() == "times" and spells_dates(variable))
        elif variable.ndim > 1:
            return False
        elif variable.dtype.kind not in "iu" or is_time_since(units_of(variable)):
            is_named = False
        return is_named or declares_coded_dates(variable)

    def _bounds_of_terms(self, changed: set[str]) -> Iterator[str]:
        """Bounds on a changed dimension that no coordinate has as its own, such as ``b_bnds``."""
        variables = self._variables
        own = {bounds for name in variables if (bounds := bounds_of(self._dataset, name))}
        of_bounds, of_others = (
            {term for name in names for term in linked(variables[name], ["formula_terms"])}
            for names in (own, set(variables) - own)
        )
        # A field such as `ps` may be named by the bounds' formula alone, but it has no vertices.
        vertices = {dim for name in own for dim in variables[name].dims[-1:]}
        for name, variable in variables.items():
            is_term = name in of_bounds - of_others
            is_bounds = _BOUNDS_NAME.fullmatch(name) or (
                is_term and (variable.ndim == 1 or not vertices.isdisjoint(variable.dims))
            )
            if is_bounds and name not in own and changed.intersection(variable.dims):
                yield name

    def _on_other_dims(self, changed: set[str]) -> Iterator[str]:
        """The edges and coefficients of a changed axis that lie on a dimension of their own.

        They stay if fields lie on that dimension too, as fluxes do on interfaces.
        """
        variables, (midpoints, interfaces) = self._variables, models.HYBRID_PAIRS
        names: list[str] = []
        for name, variable in variables.items():
            if variable.ndim == 1 and variable.dims[0] in changed:
                names += linked(variable, ["edges", "bounds", "formula_terms"])
                if {name, *linked(variable, ["formula_terms"])} & set(midpoints):
                    names += interfaces
        used = changed.union(*(v.dims for v in variables.values() if v.ndim > 1))
        dims = {variables[n].dims for n in names if n in variables and variables[n].ndim == 1}
        return (name for name, v in variables.items() if v.dims in dims and v.dims[0] not in used)


def data_names(dataset: xr.Dataset) -> list[str]:
    """`Roles.data`, for a dataset of which nothing else is asked."""
    return Roles(dataset).data


def formula_terms_of(dataset: xr.Dataset, names: Iterable[str]) -> list[str]:
    """The variables, such as ``ps``, that the vertical coordinates of these variables refer to."""
    dims = {dim for name in names for dim in dataset.variables[name].dims}
    along = (variable for variable in dataset.variables.values() if set(variable.dims) <= dims)
    terms = (term for variable in along for term in linked(variable, ["formula_terms"]))
    return [term for term in dict.fromkeys(terms) if term in dataset.variables]


def is_numeric(variable: xr.Variable) -> bool:
    """Whether a variable can be summed."""
    return variable.dtype.kind in "biufc"


def is_text(variable: xr.Variable) -> bool:
    """Whether a variable holds one text for each node of its first dimension."""
    if variable.ndim > 1:  # NetCDF-3 spells a string along a second dimension; xarray adds a third
        return variable.dtype == "S1" and set(variable.shape[2:]) <= {1}
    return variable.ndim == 1 and variable.dtype.kind in "SUTO" and not holds_dates(variable)


def texts_of(variable: xr.Variable) -> list[str]:
    """A variable's entry for each node of its first dimension, as text without padding."""
    entries = variable.values.tolist()
    if variable.ndim > 1:
        entries = [b"".join(np.ravel(row)) for row in entries]
    return [
        (x.decode(errors="replace") if isinstance(x, bytes) else str(x)).strip() for x in entries
    ]


def spells_dates(variable: xr.Variable) -> bool:
    """Whether a variable is text that begins with a date, as 2001-12-31."""
    first = texts_of(variable[:1])[0] if is_text(variable) and variable.size else ""
    return bool(re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", first))
