"""A field's axes by name: which variable holds each one's nodes, and what a user's word means.

Some axes claim to be more than they are. A rotated axis may be called "lat", an ocean model may
give its rows a nominal latitude beside the true 2-D one, and plain indices may be marked as
projection coordinates. Taken at their word, they would put every point in the wrong place, so
`AxisLookup` sets each claim against the rest of the dataset.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.errors import CallError, DataError, UnreadableValue, listing
from gridspline_cli.fields.cf.attributes import (
    bounds_of,
    cell_methods,
    grid_mappings,
    linked,
    text_attribute,
)
from gridspline_cli.fields.cf.coordinates import (
    HORIZONTAL,
    CoordinateKind,
    bare_name,
    holds_dates,
    kind_from_model_name,
    kind_from_name,
    nearest_turn,
    sphere_kind,
)
from gridspline_cli.fields.cf.models import VALID_TIME_NAMES, XY_DIMS
from gridspline_cli.fields.cf.packing import coordinate_values, degrees_of
from gridspline_cli.fields.cf.roles import Roles, is_numeric, is_text, spells_dates, texts_of
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.units import measure_of, units_of
from gridspline_cli.fields.cf.unstructured import list_dims
from gridspline_cli.fields.text import DateReader, parse_number

#: The rank of a word that names an axis only through its other dates.
BY_OTHER_DATES = 3
#: Options that give no place, so that a nominal "lat" in them can only mean the axis.
_PLACELESS = (
    *("--factor", "--size", "--method", "--outside"),
    *("--periodic", "--coord", "--spacing", "--origin"),
)


class AxisLookup:
    """The axes of the variables that were `asked` for or, by default, of all the data.

    An axis is keyed by its dimension. Its nodes are in a variable, usually of the same name, or it
    has only indices. `chosen` names that variable for a dimension that has several. No data is
    read, and coordinates only where their attributes leave a doubt.

    `data` names the variables and `dims` their axes. `find` and `require` turn a user's word into
    one of those, `kinds` says what each is, and `roles` what the dataset's variables are for.
    """

    def __init__(
        self, dataset: xr.Dataset, asked: list[str], chosen: Mapping[str, str] | None = None
    ) -> None:
        self.dataset = dataset
        self.roles = Roles(dataset)
        self.asked = self.roles.asked(asked)
        self.data = self.asked or self.roles.data
        self._variables = [dataset.variables[name] for name in self.data]
        # The variable of highest rank comes first, so that its order is kept.
        ranked = sorted(filter(is_numeric, self._variables), key=lambda variable: -variable.ndim)
        self.dims = list(dict.fromkeys(str(dim) for variable in ranked for dim in variable.dims))
        #: For each axis that has coordinates, the variable that holds them.
        self.coordinate_names = {
            dim: name
            for dim in self.dims
            if (name := (chosen or {}).get(dim) or self._coordinate_name(dim))
        }

    def name_of(self, dim: str) -> str:
        """What an axis is called in messages and results."""
        return self.coordinate_names.get(dim, dim)

    @property
    def listing(self) -> str:
        """The axes, for a message, as they can be queried."""
        return listing(
            f"{self.nominal[dim]} (stored as {name})"
            if dim in self.nominal and kind_from_name(name)
            else name
            for dim, name in zip(self.dims, map(self.name_of, self.dims), strict=True)
        )

    @cached_property
    def kinds(self) -> dict[str, CoordinateKind | None]:
        """What each axis truly is: None for indices, nominal degrees, levels and all else."""
        return self._corrected | dict.fromkeys(self._contradicted)

    @cached_property
    def nominal(self) -> dict[str, str]:
        """The axes that only seem to be latitude or longitude, with the word that names each.

        That is "rlat" if the axis is rotated, "y" if it is in metres, or else "nominal_lat".
        """
        seeming = self._seeming.items()
        words = {d: str(self.kinds[d]) for d, _ in seeming if self.kinds[d] in _NOT_TRUE_DEGREES}
        return words | {d: f"nominal_{kind}" for d, kind in seeming if d in self._contradicted}

    @property
    def has_true_axes(self) -> bool:
        """Whether true latitude and longitude are two of the axes."""
        return {"lat", "lon"} <= set(self.kinds.values())

    @property
    def true_dims(self) -> tuple[str, str]:
        """The first axis of latitude and the first of longitude, if it `has_true_axes`."""
        by_kind = {kind: dim for dim, kind in reversed(self.kinds.items())}
        return by_kind["lat"], by_kind["lon"]

    @cached_property
    def lists(self) -> dict[str, str]:
        """The dimensions that list unrelated places, with the refusal to interpolate along each."""
        return {dim: why for dim, why in list_dims(self.dataset).items() if dim in self.dims}

    @cached_property
    def date_names(self) -> dict[str, str]:
        """For each axis that has them, the variable with its other dates, such as `valid_time`."""
        return {
            dim: name
            for dim in self.dims
            if dim not in self.horizontal
            and (name := dates_along(self.dataset, dim, self.coordinate_names.get(dim)))
            and not self.is_labelled(dim)
            and dim not in self.lists
        }

    def matches(self, word: str) -> tuple[int, list[str]]:
        """The axes that a word may name, and how well.

        The rank is 0 for the exact name, 1 but for case and a unit, 2 by meaning (``latitude`` for
        ``lat``), and `BY_OTHER_DATES`. A latitude or longitude never names a nominal axis.
        """
        bare, kind = bare_name(word), kind_from_name(word)
        dims = [dim for dim in self.dims if kind not in ("lat", "lon") or dim not in self.nominal]
        tests = (
            lambda dim: word in (dim, self.name_of(dim)),
            lambda dim: bare in (bare_name(dim), bare_name(self.name_of(dim))),
            lambda dim: (
                kind == (self.kinds[dim] or kind_from_name(dim))
                if kind
                else bare == self.nominal.get(dim)
            ),
            lambda dim: (
                dim in self.date_names
                and (kind == "time" or bare in ("valid_time", bare_name(self.date_names[dim])))
            ),
        )
        for rank, test in enumerate(tests):
            if found := list(filter(test, dims)):
                return rank, found
        return len(tests), []

    def find(self, word: str) -> str | None:
        """The axis that a word names, if any."""
        _, dims = self.matches(word)
        if len(dims) > 1:
            raise CallError(f"{word!r} could be any of {listing(dims)}; name one, or give --var")
        return dims[0] if dims else None

    def require(self, word: str) -> str:
        """The axis that a word names; an error that lists the axes, if it names none."""
        if (dim := self.find(word)) is None:
            self.refuse_unplaced([word], ())
            remedy = ", and --dims gives them names" if "dim_0" in self.dims else ""
            whose = f" of {listing(self.asked)}" if self.asked else ""
            raise CallError(
                f"there is no axis {word!r}; the axes{whose} are {self.listing}{remedy}"
            )
        return dim

    def resolved(self, option: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """A per-axis option, keyed by the axes that its words name."""
        own = {BARE: BARE}
        if values and option in _PLACELESS:
            own |= {name: dim for dim in self.nominal for name in (dim, self.name_of(dim))}
        by_dim: dict[str, Any] = {}
        for word, value in values.items():
            dim = own[word] if word in own else self.require(str(word))
            if dim in by_dim:
                raise CallError(f"{option} gives the axis {dim} twice; give it once")
            by_dim[dim] = value
        return by_dim

    def refuse_unplaced(self, words: Iterable[str], used: Iterable[str]) -> None:
        """Refuse latitudes and longitudes that name no axis, unless `used` axes give a place."""
        words = [
            w for w in words if kind_from_name(w) in ("lat", "lon") or w in self.auxiliary_latlon
        ]
        if not words or {*self.horizontal, *self.lists} & set(used):
            return
        if self.lists and set(self.horizontal) <= set(self.lists):
            raise CallError(next(iter(self.lists.values())))
        stored, remedy = listing(self.auxiliary_latlon), "give its projection with --crs"
        if not self.auxiliary_latlon:
            if not self.horizontal or {"lat", "lon"} & set(self.kinds.values()):
                return
            kind = "rotated" if "rlon" in self.kinds.values() else "projected"
            lack = f"{kind}, with no grid mapping or 2-D coordinates that place it"
        elif all(self.dataset.variables[name].ndim == 1 for name in self.auxiliary_latlon):
            lack, remedy = f"unstructured, or one line ({stored})", "remap it with CDO or UXarray"
        else:
            lack = f"curvilinear ({stored}), with no latitude and longitude on the same two axes"
        raise CallError(
            f"the grid is {lack}, so {' and '.join(words)} cannot be looked up. The axes that can "
            f"be queried are {self.listing}; for true latitudes and longitudes, {remedy}"
        )

    @cached_property
    def auxiliary_latlon(self) -> list[str]:
        """Latitudes and longitudes that vary with the data's axes, but are not their nodes."""
        return [
            str(name)
            for name, variable in self.dataset.variables.items()
            if variable.size > 1
            and set(variable.dims) <= set(self.dims)
            and is_numeric(variable)
            and name not in self.coordinate_names.values()
            and self.roles.kind(name) in ("lat", "lon")
        ]

    @cached_property
    def horizontal(self) -> list[str]:
        """The horizontal axes of a geographic or projected field."""
        spanned = {
            dim for name in self.auxiliary_latlon for dim in self.dataset.variables[name].dims
        }
        if len(spanned) > 2:  # WRF repeats its coordinates at each time, which may have no dates
            spanned = {dim for dim in spanned if kind_from_name(str(dim)) != "time"}
        return [
            dim
            for dim, kind in self._claimed.items()
            if kind in HORIZONTAL or (dim in spanned and kind != "time")
        ]

    @cached_property
    def default_dims(self) -> list[str]:
        """The axes for a value that names none: the horizontal ones, or else all but time."""
        horizontal = [dim for dim in self.horizontal if dim not in self.lists]
        if self.lists and not horizontal:
            raise CallError(next(iter(self.lists.values())))
        if (
            len(self.auxiliary_latlon) > 1
            and len(horizontal) == 1
            and not self.kinds[horizontal[0]]
        ):
            self.refuse_unplaced(self.auxiliary_latlon, ())
        return horizontal or [
            dim for dim in self.dims if not self.is_time(dim) and not self.is_labelled(dim)
        ]

    def is_time(self, dim: str) -> bool:
        """Whether an axis is time: by its coordinate or, if that tells nothing, by its name."""
        return (self.kinds.get(dim) or kind_from_name(dim)) == "time"

    def is_dated(self, dim: str) -> bool:
        """Whether an axis is time, or has dates beside its nodes, or is a forecast's steps."""
        own = self.dataset.variables.get(self.name_of(dim))
        is_step = own is not None and text_attribute(own, "standard_name") == "forecast_period"
        return is_step or self.is_time(dim) or dim in self.date_names

    def cell_method(self, name: str, dim: str) -> str | None:
        """How a variable's values stand for their cells along an axis, if it says: "sum", ..."""
        variable = self.dataset.variables[name]
        if dim not in variable.dims or not (methods := cell_methods(variable)):
            return None
        words = [dim, self.name_of(dim)]
        if dim in self.coordinate_names:
            words += [text_attribute(self.dataset.variables[self.name_of(dim)], "standard_name")]
        words += ["area"] if dim in self.horizontal else ["time"] if self.is_dated(dim) else []
        if found := next((methods[word] for word in words if word in methods), None):
            return found
        if dim not in self.horizontal:
            return None
        # Latitude and longitude go by many names. Together they are the area of any grid's cell.
        true = {sphere_kind(w, self.dataset.variables.get(w)): m for w, m in methods.items()}
        if self.kinds.get(dim) in ("lat", "lon"):
            return true.get(self.kinds[dim])
        return true.get("lat") if true.get("lat") == true.get("lon") else None

    def summed_dims(self, name: str) -> list[str]:
        """The dimensions along which a variable says that it is a total over its cells."""
        dims = map(str, self.dataset.variables[name].dims)
        return [dim for dim in dims if self.cell_method(name, dim) == "sum"]

    def bounded_coordinate(self, name: str, dim: str) -> str | None:
        """The coordinate whose bounds are a variable's cells along an axis, if there is one.

        That is the axis' own. But where the variables on one axis have different cells, as GRIB's
        sums and instants do, that has none, and each names an auxiliary coordinate with its own.
        """
        variables = self.dataset.variables
        for other in (self.name_of(dim), *linked(variables[name], ["coordinates"])):
            is_along = other in variables and variables[other].dims[-1:] == (dim,)
            if is_along and bounds_of(self.dataset, other):
                return other
        return None

    def is_labelled(self, dim: str) -> bool:
        """Whether an axis has labels, such as seasons, for nodes: not numbers or dates."""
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
            if variable.dims == (dim,) and name not in self.asked and self.roles.kind(name)
        ]
        return found[0] if len(found) == 1 else None

    @cached_property
    def _claimed(self) -> dict[str, CoordinateKind | None]:
        """What each axis' coordinate variable says of itself."""
        claimed: dict[str, CoordinateKind | None] = dict.fromkeys(self.dims)
        is_mapped = any(map(grid_mappings, self._variables))
        for dim, name in self.coordinate_names.items():
            claimed[dim] = self.roles.kind(name)
            letter = str(self.dataset.variables[name].attrs.get("axis", dim)).lower()
            if claimed[dim] is None and is_mapped and letter in ("x", "y"):
                claimed[dim] = "x" if letter == "x" else "y"
        return claimed

    @cached_property
    def _corrected(self) -> dict[str, CoordinateKind | None]:
        """The claims, once each coordinate's units and its data's grid mapping are considered."""
        kinds = dict(self._claimed)
        for dim, name in self.coordinate_names.items():
            variable, kind = self.dataset.variables[name], kinds[dim]
            if kind in ("x", "y") and units_of(variable) in ("", "1") and _counts(variable):
                kinds[dim] = None
            elif kind in ("lat", "lon") and measure_of(units_of(variable)) == "length":
                kinds[dim] = "y" if kind == "lat" else "x"
            elif kind in ("lat", "lon") and _is_rotated(self.dataset, name, self._variables):
                kinds[dim] = "rlat" if kind == "lat" else "rlon"
        return kinds

    @cached_property
    def _seeming(self) -> dict[str, CoordinateKind]:
        """The axes that look like a latitude or a longitude, by a name or by their claim."""
        return {
            dim: kind
            for dim in self.dims
            for kind in (kind_from_name(dim), kind_from_name(self.name_of(dim)), self._claimed[dim])
            if kind and kind in ("lat", "lon")
        }

    @cached_property
    def _contradicted(self) -> set[str]:
        """The seeming latitudes and longitudes beside which are true 2-D ones that differ."""
        variables, wrong = self.dataset.variables, set[str]()
        claims = {
            d: k for d, k in self._seeming.items() if self._corrected[d] not in _NOT_TRUE_DEGREES
        }
        named = {*self.dataset.coords, *self.roles.named_by("coordinates")}
        for name, variable in variables.items():
            dims = {claims[str(dim)]: str(dim) for dim in variable.dims if dim in claims}
            if len(dims) < 2 or not variable.size or variable.dtype.kind not in "iuf":
                continue
            is_coordinate = kind_from_model_name(name) or "standard_name" in variable.attrs
            if (kind := sphere_kind(name, variable)) and (name in named or is_coordinate):
                dim = dims[kind]
                indices = xr.Variable(dim, np.arange(self.dataset.sizes[dim]))
                axis = variables[self.name_of(dim)] if dim in self.coordinate_names else indices
                limit = _STRAY if name in named else _STRAY_IF_UNLINKED
                if _differs(variable, axis, list(dims.values()), kind, limit):
                    wrong.update(dims.values())
        return wrong


# --- Tests of what an axis claims to be

_NOT_TRUE_DEGREES = ("rlat", "rlon", "y", "x")
#: Two-dimensional coordinates are compared with the axes at about this many nodes along each.
_SAMPLES = 64
#: In steps of the axis, how far a mere copy may stray: two decimals of a quarter-degree grid do
#: by 0.02. Variables that are not named as coordinates may be places observed within each cell.
_STRAY, _STRAY_IF_UNLINKED = 0.05, 1.0


def _counts(variable: xr.Variable) -> bool:
    """Whether a coordinate only counts its nodes, from 0 or from 1."""
    if variable.dtype.kind not in "iuf" or variable.size < 2:
        return False
    first, last = coordinate_values(variable[:: variable.size - 1])
    return first in (0, 1) and last == first + variable.size - 1


def _is_rotated(dataset: xr.Dataset, name: str, data: Iterable[xr.Variable]) -> bool:
    """Whether an axis that looks like a latitude or longitude is measured about a moved pole."""
    axis = dataset.variables[name]
    if "rotated" in text_attribute(axis, "long_name").lower():
        return True
    if text_attribute(axis, "standard_name") in ("latitude", "longitude"):
        return False  # tools that remap a field often leave its old mapping behind
    return any(
        text_attribute(dataset.variables[mapping], "grid_mapping_name").startswith("rotated_lat")
        for variable in data
        if axis.dims[0] in variable.dims
        for mapping, coordinates in grid_mappings(variable).items()
        if mapping in dataset.variables and (name in coordinates or not coordinates)
    )


def _differs(
    true: xr.Variable, axis: xr.Variable, dims: list[str], kind: CoordinateKind, limit: float
) -> bool:
    """Whether a 2-D coordinate strays from a 1-D axis by more than `limit` of its step."""
    if axis.dtype.kind not in "iuf":
        return True
    picks = {
        dim: slice(None, None, max((size - 1) // _SAMPLES, 1)) if dim in dims else 0
        for dim, size in true.sizes.items()
    }
    dim, sample = axis.dims[0], true.isel(picks)
    values, nodes = degrees_of(sample.transpose(..., dim)), degrees_of(axis)
    step = np.median(np.abs(np.diff(nodes))) if len(nodes) > 1 else 1
    known = np.abs(values) <= (90 if kind == "lat" else 720)  # the rest are fill values
    offsets = np.where(known, values, np.nan) - nodes[picks[dim]]
    offsets = nearest_turn(offsets, 0) if kind == "lon" else offsets
    return bool((np.abs(offsets) > limit * step).any())


# --- Dates beside an axis' own coordinate: a forecast's `valid_time`, WRF's `Times`


def is_valid_time(name: str, variable: xr.Variable) -> bool:
    """Whether a variable is meant as the time at which the data holds."""
    standard_name = text_attribute(variable, "standard_name")
    is_named = bare_name(name) in VALID_TIME_NAMES or kind_from_name(name) == "time"
    return standard_name == "time" or (is_named and standard_name != "forecast_reference_time")


def dates_along(dataset: xr.Dataset, dim: str, own: str | None) -> str | None:
    """The variable, other than its `own` coordinate, that gives the date of each node of `dim`."""
    for name, variable in dataset.variables.items():
        if name == own or variable.dims[:1] != (dim,) or not is_valid_time(str(name), variable):
            continue
        if spells_dates(variable) or (variable.ndim == 1 and TimeUnits.of(variable)):
            return str(name)
    return None


def as_time_coordinate(name: str, variable: xr.Variable) -> xr.Variable:
    """A variable of dates that is text, as numbers with CF's units. Any other stays as it is."""
    if not is_text(variable):
        return variable
    texts = texts_of(variable)
    units = f"seconds since {texts[0][:10]}"
    attrs = {"standard_name": "time", "units": units, "calendar": "proleptic_gregorian"}
    try:
        if not (time_units := TimeUnits.of(xr.Variable((), 0.0, attrs))):
            raise UnreadableValue(f"{texts[0]!r} is not a date")
        return xr.Variable(variable.dims[:1], time_units.numbers(DateReader()(texts)), attrs)
    except UnreadableValue as error:
        raise DataError(f"{name} cannot be read at index {error.index}: {error}") from None


def is_plain_number(sample: Any) -> bool:
    """Whether what was given for an axis is a number, or a list or range of them, and no date."""
    if isinstance(sample, slice):
        return all(is_plain_number(x) for x in (sample.start, sample.stop) if x is not None)
    values = np.ravel(np.asarray(sample, object) if isinstance(sample, tuple) else sample)
    first = next((x for x in values if x is not None and x == x and str(x).strip()), None)
    if first is None or values.dtype.kind in "Mm":
        return False
    # Eight digits, or a year before a slash, begin a date.
    is_date = re.match(r"\s*([0-9]{8}|[12][0-9]{3}/[01]?[0-9]/)", str(first))
    return not is_date and all(
        parse_number(part) is not None for part in re.split("[/,]", str(first))
    )


# --- Which of a grid's dimensions is its x and which its y

_XY_KINDS = {"x": ("x", "rlon", "lon"), "y": ("y", "rlat", "lat")}


def axis_letter(lookup: AxisLookup, dim: str) -> str | None:
    """Which of "x" and "y" a dimension is, if its coordinate or its name says so."""
    name = lookup.name_of(dim)
    variable = lookup.dataset.variables.get(name)
    declared = "" if variable is None else str(variable.attrs.get("axis", "")).lower()
    for letter, kinds in _XY_KINDS.items():
        if lookup.kinds.get(dim) in kinds or declared == letter:
            return letter
    for letter, pattern in XY_DIMS.items():
        if any(re.fullmatch(pattern + r"(_\w+|\d+)?", word.lower()) for word in (dim, name)):
            return letter
    return None


def as_y_x(lookup: AxisLookup, dims: Sequence[str]) -> tuple[str, str]:
    """Two dimensions as (y, x). If nothing tells them apart, x is the one stored last."""
    first, second = (axis_letter(lookup, dim) for dim in dims)
    is_transposed = first != second and (first == "x" or second == "y")
    return (dims[1], dims[0]) if is_transposed else (dims[0], dims[1])
