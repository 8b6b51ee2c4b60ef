"""A field's axes by name: which variable holds each one's nodes, and what a user's word means."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.kinds import AxisKinds, axis_kinds
from gridspline_cli.fields.axes.other_dates import dates_along
from gridspline_cli.fields.cf.coordinate_kinds import (
    HORIZONTAL,
    CoordinateKind,
    bare_name,
    coordinate_kind,
    holds_dates,
    kind_from_name,
)
from gridspline_cli.fields.cf.unstructured import list_dims
from gridspline_cli.fields.cf.variable_roles import asked_names, data_names, is_numeric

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
    """

    def __init__(
        self, dataset: xr.Dataset, asked: list[str], chosen: Mapping[str, str] | None = None
    ) -> None:
        self.dataset = dataset
        self.asked = asked_names(dataset, asked)
        self.data = self.asked or data_names(dataset)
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
    def _judged(self) -> AxisKinds:
        return axis_kinds(self.dataset, self.dims, self.coordinate_names, self._variables)

    @property
    def kinds(self) -> dict[str, CoordinateKind | None]:
        """What each axis truly is: None for indices, nominal degrees, levels and all else."""
        return self._judged.true

    @property
    def nominal(self) -> dict[str, str]:
        """The axes that only seem latitude or longitude, with the word that names each."""
        return self._judged.nominal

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
            and coordinate_kind(name, variable) in ("lat", "lon")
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
            for dim, kind in self._judged.claimed.items()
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
            if variable.dims == (dim,)
            and name not in self.asked
            and coordinate_kind(name, variable)
        ]
        return found[0] if len(found) == 1 else None
