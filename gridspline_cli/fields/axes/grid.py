"""A field's axes, ready for interpolation: their order, their period and how far they reach.

`Grid` is where every request begins. An axis has a period if it is a full circle of longitude, or
if ``--periodic`` asks for one: a given length, a calendar year, or nodes x step.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.axis import Axis
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import (
    POLE,
    Coordinate,
    labelled_coordinate,
    stored_coordinate,
    stored_rounding,
)
from gridspline_cli.fields.axes.lookup import (
    BY_OTHER_DATES,
    AxisLookup,
    as_time_coordinate,
    axis_letter,
    is_plain_number,
)
from gridspline_cli.fields.axes.typed_values import CoordinateReader
from gridspline_cli.fields.cf.attributes import bounds_of, text_attribute, with_new_names
from gridspline_cli.fields.cf.coordinates import (
    TURN,
    bare_name,
    is_full_circle,
    is_vertical_coordinate,
    kind_from_name,
)
from gridspline_cli.fields.cf.packing import STORAGE, coordinate_values, with_given_fills
from gridspline_cli.fields.cf.roles import Roles, is_numeric
from gridspline_cli.fields.cf.time import TimeUnits, in_days
from gridspline_cli.fields.cf.time_bounds import with_matching_time_bounds
from gridspline_cli.fields.cf.units import (
    DAY,
    conversion_factor,
    is_time_since,
    measure_of,
    same_units,
    split_since,
    units_of,
)
from gridspline_cli.fields.preparation import Preparation
from gridspline_cli.fields.text import finite_number, reference_date
from gridspline_cli.notes import note, warn
from gridspline_cli.options import Options, per_axis

# --- Periods

#: Cells that differ by less than this fraction count as even, so that nodes x step can be the
#: period. It admits coordinates that were rounded to a few decimals.
_NEARLY_EVEN = 0.025


class Periodic(Enum):
    """What is asked of an axis, when it is not given a period of its own."""

    #: Nothing: it is periodic if it is a longitude that goes all round.
    UNSTATED = auto()
    NO = auto()
    #: Periodic, with the period that its nodes suggest.
    YES = auto()


def _with_period(c: Coordinate, asked: Periodic | Any) -> Coordinate:
    """The coordinate with its period, if it has one. `asked` may be the period, as it was typed.

    Nodes that lie a period or more beyond the first are left out, and noted for checking.
    """
    is_circle = c.is_angle and is_full_circle(c.nodes())
    if asked is Periodic.NO or (asked is Periodic.UNSTATED and not is_circle):
        return c
    period, is_yearly = _period(c, asked, is_circle)
    axis, c = c.axis, replace(c, is_angle=c.is_angle and period == TURN)
    if c.stored_nodes is None and abs(period / (axis.size * axis.step) - 1) < 1e-15:
        return replace(c, axis=Axis.even(c.name, axis.start, axis.step, axis.size, period))
    nodes = c.nodes()
    rounding = stored_rounding(nodes.astype(c.dtype) if c.dtype.kind == "f" else nodes)
    axis = Axis.through(c.name, nodes, period, rounding)

    def copies(*beyond: int) -> tuple[tuple[int, int], ...]:
        return tuple((int(c.order[k % axis.size]), int(c.order[k])) for k in beyond)

    # Many nodes past a given period suggest a wrong one. One, or a halo of longitudes, is a seam.
    if len(nodes) > axis.size + 1 and period != TURN:
        c = replace(c, period_repeats=copies(axis.size + 1, len(nodes) - 1))
    elif len(nodes) > axis.size:
        c = replace(c, seam_copies=copies(axis.size))
    kept = slice(axis.size)
    return replace(c, axis=axis, order=c.order[kept], stored_nodes=nodes[kept], is_yearly=is_yearly)


def _period(c: Coordinate, asked: Periodic | Any, is_circle: bool) -> tuple[float, bool]:
    """The period of an axis that has one, and whether it is the calendar's year."""
    if not isinstance(asked, Periodic):
        period = CoordinateReader(c).length(f"the period of {c.name}", asked)
        if period <= 0:
            raise CallError(f"the period of {c.name} is {asked}; it must be positive")
        return period, False
    if is_circle:
        return TURN, False
    if c.time_units and (year := _year(c.axis, c.time_units)):
        return year, True
    axis = c.axis
    if axis.knots is not None and np.abs(np.diff(axis.knots) / axis.step - 1).max() > _NEARLY_EVEN:
        raise CallError(f"{c.name} is uneven; give its period: --periodic {c.name}=PERIOD")
    return axis.size * axis.step, False


def _year(axis: Axis, time_units: TimeUnits) -> float | None:
    """The period of a time axis that covers one year, or None."""
    if axis.size < 2:
        return None
    year, span = time_units.year_from(axis.start), axis.size * axis.step
    # An even axis of 365 or 366 days stays even, whichever year it is dated in.
    if axis.knots is None and abs(span - year) <= 1.01 * DAY / time_units.tick:
        return span
    is_closed = abs(axis.stop - axis.start - year) < 0.01 * axis.step
    return year if is_closed or abs(span - year) < axis.step / 2 else None


# --- The grid

#: The attributes, and their values, by which a raster says that its pixels are areas.
_AREA_PIXELS = {"AREA_OR_POINT": "area", "GDAL_AREA_OR_POINT": "area", "node_offset": "1"}


class Grid:
    """A dataset together with the options that describe its axes and its missing values.

    `dataset` is the one given, with ``--coord`` and ``--fill`` applied, with the bounds of times in
    those times' units, and with one axis for the twin levels of a ``--vector``. `names` finds its
    axes.

    `coordinate` gives one of those as the engine needs it: ascending, with its period, and reaching
    to the poles if it is global, or to the outer edges of a raster's pixels. It is made only on
    demand, so a fault in another does no harm.
    """

    def __init__(self, dataset: xr.Dataset, options: Options) -> None:
        self.options = options
        #: Replace it by a lasting one to share the work with other fields on this grid.
        self.preparation = Preparation()
        dataset, self._given_nodes = _with_coordinates(dataset, options)
        if options.fills:
            roles = Roles(dataset)
            data = {*roles.data, *roles.asked(options.variables)}
            dataset = with_given_fills(dataset, data - set(dataset.dims), options.fills)
        self.dataset = dataset = _with_twins_merged(with_matching_time_bounds(dataset), options)
        self.names = names = AxisLookup(dataset, options.variables)
        self._spacings = names.resolved("--spacing", per_axis(options.spacing))
        self._origins = names.resolved("--origin", per_axis(options.origin))
        self._periods = {
            dim: Periodic.YES if period is None else Periodic.NO if period is False else period
            for dim, period in names.resolved("--periodic", options.periods).items()
        }
        for option, given in (("--spacing", self._spacings), ("--origin", self._origins)):
            owners = [d for d in names.coordinate_names if d in given]
            if owners or (given and len(names.coordinate_names) == len(names.dims)):
                raise CallError(
                    f"{option} is for axes without coordinates, but "
                    f"{listing(owners or names.dims)} already have them; leave it out"
                )

    def queried_by(self, samples: Mapping[str, Any]) -> "Grid":
        """This grid, with other dates as the nodes of any axis that is queried by them.

        `samples` has the words that name axes, each with some of its values, or None. A forecast's
        ``step`` then goes by `valid_time` if the word is that or ``time``. WRF's ``Time`` goes by
        `Times` if it is given dates, and by its indices if it is given numbers. An axis in months
        or years goes by days, if it is given dates or a duration.
        """
        names = self.names
        chosen = {
            dim: names.date_names[dim]
            for word, sample in samples.items()
            for dim in names.matches(word)[1]
            if dim in names.date_names and self._wants_other_dates(dim, word, sample)
        }
        dates = {n: as_time_coordinate(n, self.dataset.variables[n]) for n in chosen.values()}
        for word, sample in samples.items():
            for dim in set(names.matches(word)[1]) & set(names.coordinate_names) - set(chosen):
                if names.is_time(dim) and sample is not None and not is_plain_number(sample):
                    dates |= self._months_in_days(dim)
        if not dates:
            return self
        grid = copy(self)
        grid.dataset = self.dataset.assign_coords(dates)
        grid.names = AxisLookup(grid.dataset, self.options.variables, chosen)
        return grid

    def with_twins_of(self, dim: str) -> "Grid":
        """This grid, in which one axis of levels stands for all that have the same nodes."""
        grid = copy(self)
        grid.dataset = _without_twins_of(dim, self.names)
        grid.names = AxisLookup(grid.dataset, self.options.variables)
        return grid

    def coordinates(self, dims: list[str], at_points: bool = False) -> dict[str, Coordinate]:
        """The `coordinate` of each axis to be interpolated, with notes on what was assumed."""
        coordinates = {dim: self.coordinate(dim, at_points) for dim in dims}
        if indexed := [dim for dim in dims if self.is_indexed(dim)]:
            # Indices for "lat" would pass for degrees.
            say = warn if any(kind_from_name(dim) in ("lat", "lon") for dim in indexed) else note
            say(
                f"no coordinates for {listing(indexed)}: using indices from 0; "
                "--spacing, --origin or --coord gives others"
            )
        for c in coordinates.values():
            self._tell_of(c)
        if nominal := [d for d in self.names.nominal if not self.names.kinds[d]]:
            axes = listing(map(self.names.name_of, nominal))
            note(f"the axes {axes} are only nominal: the grid is curvilinear, with 2-D coordinates")
        if idle := [dim for dim in self._periods if dim not in (BARE, *dims)]:
            note(f"--periodic has no effect on {listing(idle)}, which is not interpolated")
        return coordinates

    def coordinate(self, dim: str, at_points: bool = False) -> Coordinate:
        """One axis, with no notes.

        Nothing lies between the entries of an axis of labels, or of a list such as a mesh's cells.
        These are refused, except `at_points`, which may pick their entries.
        """
        names, options = self.names, self.options
        if not self.dataset.sizes[dim]:
            raise DataError(f"the axis {dim} is empty: it has no nodes")
        if names.is_labelled(dim):
            name = names.name_of(dim)
            if at_points:
                return labelled_coordinate(dim, name, self.dataset.variables[name])
            raise DataError(f"{name} holds labels, not numbers, so it cannot be interpolated along")
        # Nodes that the user gives make an axis of any list.
        refusal = None if dim in {*self._given_nodes, *self._spacings} else names.lists.get(dim)
        if refusal and (not at_points or options.derivative or options.gradient or options.hessian):
            raise DataError(refusal)
        c = self._stored(dim) if dim in names.coordinate_names else self._stepped(dim)
        c = _with_period(c, self._period(dim))
        axis = c.axis.bounded("missing", *self._poles(c)).bounded("missing", *self._pixel_edges(c))
        return replace(c, axis=axis, between_nodes=refusal)

    @cached_property
    def has_area_pixels(self) -> bool:
        """Whether the field is a raster that says that its pixels are areas, as GDAL or GMT do."""
        described = [self.dataset.attrs, *(v.attrs for v in self.dataset.variables.values())]
        return any(
            str(attrs.get(key)).lower() == value
            for key, value in _AREA_PIXELS.items()
            for attrs in described
        )

    def lacks(self, word: str) -> bool:
        """Whether a word names a variable that only the first of several fields need have."""
        first, own = (
            {str(name).casefold() for name in names}
            for names in (self.preparation.variables, self.dataset.variables)
        )
        return word.casefold() in first - own

    def is_indexed(self, dim: str) -> bool:
        """Whether nothing gives an axis coordinates."""
        given = {*self._spacings, *self._origins}
        return dim not in self.names.coordinate_names and not given & {dim, BARE}

    def nodes_in_stored_order(self, dim: str) -> Array:
        """All the nodes of an axis, be they stored or given by ``--spacing``."""
        if dim in self.names.coordinate_names:
            return coordinate_values(self.dataset.variables[self.names.name_of(dim)])
        c = self.coordinate(dim)
        return c.nodes()[:: c.direction]

    def node_positions(self, dim: str, span: slice = slice(None)) -> Floats:
        """Where the engine finds some of an axis' nodes, in the order in which they are stored."""
        return self.coordinate(dim).place(self.nodes_in_stored_order(dim)[span])

    def spaced(self, dims: list[str]) -> dict[str, Floats]:
        """The nodes of those of these axes that ``--spacing`` or ``--origin`` names."""
        named = [dim for dim in dims if dim in self._spacings or dim in self._origins]
        return {d: (c := self._stepped(d)).nodes()[:: c.direction] for d in named}

    def _wants_other_dates(self, dim: str, word: str, sample: Any) -> bool:
        names = self.names
        if names.matches(word)[0] == BY_OTHER_DATES:
            return True
        own = self.dataset.variables.get(names.name_of(dim))
        if kind_from_name(word) != "time" or (own is not None and TimeUnits.of(own)):
            return False
        if sample is None:
            return word != dim and bare_name(word) != bare_name(names.coordinate_names.get(dim))
        return not is_plain_number(sample)

    def _months_in_days(self, dim: str) -> dict[str, xr.Variable]:
        """An axis in months or years since a date, and its bounds, in days; nothing for another.

        If means are wanted of consecutive months that have no bounds, those are whole months.
        """
        name = self.names.name_of(dim)
        variable = self.dataset.variables[name]
        nodes = coordinate_values(variable).astype(float) if is_numeric(variable) else None
        if nodes is None or not (found := in_days(variable, nodes)):
            return {}
        note(f"{name} is in {units_of(variable)}: they are taken as the calendar's, in days")
        attrs = {k: v for k, v in variable.attrs.items() if k not in (*STORAGE, "actual_range")}
        new = {name: xr.Variable(dim, found[0], attrs | {"units": found[1]})}
        bounds = None
        if own := bounds_of(self.dataset, name):
            bounds = self.dataset.variables[own]
        elif self.options.has_cells and np.allclose(np.diff(nodes), 1):
            own = new[name].attrs["bounds"] = f"{name}_bnds"
            first = reference_date(split_since(found[1])[1])
            # From the middle of a month, whole numbers are middles and not starts.
            starts = np.floor(nodes + 1e-6) if first.day == 1 else nodes - 0.5
            bounds = xr.Variable((dim, "bnds"), starts[:, None] + [0, 1])
        if own and bounds is not None and (ends := in_days(variable, coordinate_values(bounds))):
            new[own] = xr.Variable(bounds.dims, ends[0])
        return new

    def _stored(self, dim: str) -> Coordinate:
        name, kind = self.names.name_of(dim), self.names.kinds[dim]
        if dim in self.names.nominal and not kind:  # it still wraps and ends as an angle does
            kind = "rlat" if self.names.nominal[dim].endswith("lat") else "rlon"
        return stored_coordinate(dim, name, self.dataset.variables[name], kind)

    def _period(self, dim: str) -> Periodic | Any:
        return self._periods.get(dim, self._periods.get(BARE, Periodic.UNSTATED))

    def _stepped(self, dim: str) -> Coordinate:
        """The axis of a dimension without coordinates: origin + index * spacing."""
        step = finite_number("--spacing", self._spacings.get(dim, self._spacings.get(BARE, 1)))
        origin = finite_number("--origin", self._origins.get(dim, self._origins.get(BARE, 0)))
        if not step:
            raise CallError(f"the spacing of {dim} is 0; it must be positive or negative")
        size = self.dataset.sizes[dim]
        axis = Axis.even(dim, min(origin, origin + step * (size - 1)), abs(step), size)
        return Coordinate(dim, axis, range(size)[:: 1 if step > 0 else -1])

    def _tell_of(self, c: Coordinate) -> None:
        """Say how an axis was taken, where that is not plain."""
        if c.kind == "time" and not c.time_units and is_time_since(c.units):
            note(f"the units of {c.name}, {c.units!r}, cannot be decoded: it is a numeric axis")
        if c.date_code:
            note(f"{c.name} holds dates coded as {c.date_code.form}: they are taken as dates")
        if not isinstance(c.order, range) and not c.is_angle:
            note(f"the nodes of {c.name} are unordered or repeated: using them sorted, once each")
        if c.is_yearly:
            note(f"{c.name} repeats with the calendar year")
        elif c.axis.period and not c.is_angle and isinstance(self._period(c.dim), Periodic):
            period = f"{c.axis.period:.10g} {split_since(c.units)[0]}".strip()
            note(f"the period of {c.name} is taken as nodes x step, {period}")
        if c.kind in ("lat", "lon") and conversion_factor(c.units, "degrees") not in (None, 1):
            warn(f"{c.name} is in {c.units}, and so are plain numbers that are given for it")
        elif c.kind == "lat" and np.abs(c.ends).max() > POLE + 2 * c.axis.step:  # past any halo
            warn(
                f"{c.name} runs from {' to '.join(c.texts(c.ends))}, so it is not a latitude in "
                "degrees; it is taken as it is, and --coord can replace its nodes"
            )

    def _pixel_edges(self, c: Coordinate) -> tuple[float, float]:
        """The outer edges of a raster's pixels, if those are areas, for `Axis.bounded`."""
        is_even = c.axis.size > 1 and c.axis.knots is None and not c.axis.period
        if not (is_even and self.has_area_pixels and axis_letter(self.names, c.dim)):
            return np.inf, -np.inf
        low, high = c.axis.start - c.axis.step / 2, c.axis.stop + c.axis.step / 2
        return (max(low, -POLE), min(high, POLE)) if c.kind in ("lat", "rlat") else (low, high)

    def _poles(self, c: Coordinate) -> tuple[float, float]:
        """The poles within one step of a global grid's last latitudes, for `Axis.bounded`."""
        if c.kind not in ("lat", "rlat") or c.axis.size < 2:
            return np.inf, -np.inf
        nodes = c.nodes()
        south = nodes[0] + POLE <= 1.001 * (nodes[1] - nodes[0])
        north = POLE - nodes[-1] <= 1.001 * (nodes[-1] - nodes[-2])
        variables = self.dataset.variables.values()
        beside = {dim for variable in variables if c.dim in variable.dims for dim in variable.dims}
        circles = [is_circle for dim, is_circle in self._circles.items() if dim in beside]
        circles = circles or list(self._circles.values())
        is_global = all(circles) if circles else south and north
        return -POLE if is_global and south else np.inf, POLE if is_global and north else -np.inf

    @cached_property
    def _circles(self) -> dict[str, bool]:
        """For each longitude of more than one node, whether it goes all round."""
        lons = {
            dim: coordinate_values(self.dataset.variables[name]).astype(float)
            for dim, name in self.names.coordinate_names.items()
            if self.names.kinds[dim] in ("lon", "rlon") and not self.names.is_labelled(dim)
        }
        known = {dim: x[np.isfinite(x)] for dim, x in lons.items()}
        return {dim: is_full_circle(x) for dim, x in known.items() if len(x) > 1}


def _with_twins_merged(dataset: xr.Dataset, options: Options) -> xr.Dataset:
    """The dataset with one axis for the levels of a vector, if each component has its own.

    NEMO's `depthu` and `depthv` have equal nodes, and so has `deptht`, which then goes with them.
    """
    for words in options.vectors:
        names = AxisLookup(dataset, options.variables)
        x, y = (dataset.variables[names.roles.asked([word])[0]] for word in words)
        is_turned = not names.has_true_axes or options.vector_axes == "target"
        for dim in map(str, x.dims) if is_turned else ():
            if any(_are_twins(names, dim, str(other)) for other in y.dims):
                dataset = _without_twins_of(dim, names)
                names = AxisLookup(dataset, options.variables)
    return dataset


def _without_twins_of(dim: str, names: AxisLookup) -> xr.Dataset:
    """A dataset in which `dim` stands for the other axes that have its levels."""
    if not (twins := [other for other in names.dims if _are_twins(names, dim, other)]):
        return names.dataset
    note(f"{listing(twins)}: taken for {dim}, which has the same nodes")
    bounds = filter(None, (bounds_of(names.dataset, twin) for twin in twins))
    dataset = names.dataset.drop_vars([*twins, *bounds])
    for name, variable in list(dataset.variables.items()):
        if not set(twins).isdisjoint(variable.dims):
            dataset[name] = with_new_names(variable, dict.fromkeys(twins, dim))
    return dataset


def _are_twins(names: AxisLookup, dim: str, other: str) -> bool:
    """Whether two axes are the same levels under two names."""
    variables = names.dataset.variables
    if not {dim, other} <= set(variables) - set(names.horizontal) or dim == other:
        return False
    a, b = variables[dim], variables[other]
    return (
        bool(is_vertical_coordinate(a) or measure_of(units_of(a)) == "length")
        and same_units(units_of(a), units_of(b))
        and all(text_attribute(a, k) == text_attribute(b, k) for k in ("positive", "formula_terms"))
        and not any({dim, other} <= set(v.dims) for v in variables.values())
        and np.array_equal(coordinate_values(a), coordinate_values(b))
    )


def _with_coordinates(dataset: xr.Dataset, options: Options) -> tuple[xr.Dataset, list[str]]:
    """The dataset with the nodes of ``--coord``, and the dimensions that got them."""
    if not options.coord:
        return dataset, []
    names = AxisLookup(dataset, options.variables)
    by_dim = names.resolved("--coord", options.coord)
    for dim, given in by_dim.items():
        nodes = np.asarray(given)
        if nodes.shape != (dataset.sizes[dim],):
            raise DataError(
                f"--coord gives {dim} {nodes.size} nodes, in shape {nodes.shape}, "
                f"but the axis has {dataset.sizes[dim]}"
            )
        name, attrs = names.name_of(dim), getattr(given, "attrs", {})
        if name in dataset.variables:
            note(f"--coord replaces the nodes of {name}")
        dataset = dataset.assign_coords({name: (dim, nodes, attrs)})
    return dataset, list(by_dim)
