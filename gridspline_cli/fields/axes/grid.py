"""A field's coordinates, understood: their order, their period and how far they reach."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.engine.arrays import Floats
from gridspline_cli.engine.axis import Axis
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.from_variable import stored_coordinate, stored_rounding
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.fields.cf import longitudes
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import DAY, is_time_since, split_since
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.options import Options, per_axis
from gridspline_cli.fields.text.quantities import finite

_POLE = 90.0
#: An axis whose cells differ by less than this has a step, for the purpose of a default period.
_NEARLY_EVEN = 0.025


class Grid:
    """The axes of a field, under the options that describe them."""

    def __init__(self, dataset: xr.Dataset, options: Options) -> None:
        self.options = options
        self.dataset = _with_coordinates(dataset, options)
        self.names = names = AxisLookup(self.dataset, options.variables)
        self._spacings = names.resolved("--spacing", per_axis(options.spacing))
        self._origins = names.resolved("--origin", per_axis(options.origin))
        self._periods = names.resolved("--periodic", options.periods)
        for option, given in (("--spacing", self._spacings), ("--origin", self._origins)):
            owners = [d for d in names.coordinate_names if d in given]
            if owners or (given and len(names.coordinate_names) == len(names.dims)):
                raise CallError(
                    f"{option} is for axes without coordinates, but "
                    f"{listing(owners or names.dims)} already have them; leave it out"
                )

    def coordinates(self, dims: list[str]) -> dict[str, Coordinate]:
        """The axes that are to be interpolated, with notes on what was assumed."""
        coordinates = {dim: self.coordinate(dim) for dim in dims}
        if indexed := [dim for dim in dims if self.is_indexed(dim)]:
            note(
                f"no coordinates for {listing(indexed)}: using indices from 0; "
                "--spacing, --origin or --coord gives others"
            )
        for dim, c in coordinates.items():
            if c.kind == "time" and not c.time_units and is_time_since(c.units):
                note(f"the units of {c.name}, {c.units!r}, cannot be decoded: it is a numeric axis")
            if not isinstance(c.order, range) and not c.is_angle:
                note(
                    f"the nodes of {c.name} are unordered or repeated: using them sorted, once each"
                )
            unit = split_since(c.units)[0]
            if c.is_yearly:
                note(f"{c.name} repeats with the calendar year")
            elif c.axis.period and not c.is_angle and self._periods.get(dim) is None:
                period = f"{c.axis.period:.10g} {unit}".strip()
                note(f"the period of {c.name} is taken as nodes x step, {period}")
        if idle := [dim for dim in self._periods if dim not in (BARE, *dims)]:
            note(f"--periodic has no effect on {listing(idle)}, which is not interpolated")
        return coordinates

    def is_indexed(self, dim: str) -> bool:
        """Whether nothing gives an axis coordinates."""
        given = {*self._spacings, *self._origins}
        return dim not in self.names.coordinate_names and not given & {dim, BARE}

    def spaced(self, dims: list[str]) -> dict[str, Floats]:
        """The nodes of those of these axes to which options give coordinates by name."""
        named = [dim for dim in dims if dim in self._spacings or dim in self._origins]
        return {d: (c := self._stepped(d)).nodes()[:: c.direction] for d in named}

    def coordinate(self, dim: str) -> Coordinate:
        """One axis, understood."""
        if not self.dataset.sizes[dim]:
            raise DataError(f"the axis {dim} is empty: it has no nodes")
        coordinate = self._stored(dim) if dim in self.names.coordinate_names else self._stepped(dim)
        coordinate = self._cyclic(coordinate)
        axis = coordinate.axis.bounded("missing", *self._poles(coordinate))
        return replace(coordinate, axis=axis)

    def _stepped(self, dim: str) -> Coordinate:
        step = finite("--spacing", self._spacings.get(dim, self._spacings.get(BARE, 1)))
        origin = finite("--origin", self._origins.get(dim, self._origins.get(BARE, 0)))
        if not step:
            raise CallError(f"the spacing of {dim} is 0; it must be positive or negative")
        size = self.dataset.sizes[dim]
        axis = Axis.even(dim, min(origin, origin + step * (size - 1)), abs(step), size)
        return Coordinate(dim, axis, range(size)[:: 1 if step > 0 else -1])

    def _stored(self, dim: str) -> Coordinate:
        name = self.names.coordinate_names[dim]
        if self.names.is_labelled(dim):
            raise DataError(f"{name} holds labels, not numbers, so it cannot be interpolated along")
        return stored_coordinate(dim, name, self.dataset.variables[name], self.names.kinds[dim])

    def _cyclic(self, c: Coordinate) -> Coordinate:
        """The coordinate, closed by its period if it has one."""
        given = self._periods.get(c.dim, self._periods.get(BARE, ...))
        is_circle = c.is_angle and longitudes.is_full_circle(c.nodes())
        if given is False or (given is ... and not is_circle):
            return c
        axis, is_yearly = c.axis, False
        period = longitudes.TURN if is_circle else axis.size * axis.step
        if given is not None and given is not ...:
            period = CoordinateReader(c).length(f"the period of {c.name}", given)
            if period <= 0:
                raise CallError(f"the period of {c.name} is {given}; it must be positive")
        elif c.time_units and (year := _year(c, c.time_units)):
            period, is_yearly = year, True
        elif not is_circle and not _has_step(axis):
            raise CallError(f"{c.name} is uneven; give its period: --periodic {c.name}=PERIOD")
        c = replace(c, is_angle=c.is_angle and period == longitudes.TURN)
        if c.stored_nodes is None and abs(period / (axis.size * axis.step) - 1) < 1e-15:
            return replace(c, axis=Axis.even(c.name, axis.start, axis.step, axis.size, period))
        nodes = c.nodes()
        rounding = stored_rounding(nodes.astype(c.dtype) if c.dtype.kind == "f" else nodes)
        axis = Axis.through(c.name, nodes, period, rounding)
        kept, beyond = slice(axis.size), range(axis.size, len(nodes))
        if len(beyond) > 1 and period != longitudes.TURN:
            pairs = [
                (int(c.order[k % axis.size]), int(c.order[k])) for k in (beyond[1], beyond[-1])
            ]
            c = replace(c, period_repeats=tuple(pairs))
        return replace(
            c, axis=axis, order=c.order[kept], stored_nodes=nodes[kept], is_yearly=is_yearly
        )

    def _poles(self, c: Coordinate) -> tuple[float, float]:
        """The poles that lie within one step of a global grid's last latitudes."""
        if c.kind not in ("lat", "rlat") or c.axis.size < 2:
            return np.inf, -np.inf
        nodes = c.nodes()
        south = nodes[0] + _POLE <= 1.001 * (nodes[1] - nodes[0])
        north = _POLE - nodes[-1] <= 1.001 * (nodes[-1] - nodes[-2])
        is_global = all(self._circles) if self._circles else south and north
        return -_POLE if is_global and south else np.inf, _POLE if is_global and north else -np.inf

    @cached_property
    def _circles(self) -> list[bool]:
        """For each longitude of more than one node, whether it goes all round."""
        return [
            longitudes.is_full_circle(coordinate_values(self.dataset.variables[name]).astype(float))
            for dim, name in self.names.coordinate_names.items()
            if self.names.kinds[dim] in ("lon", "rlon") and self.dataset.sizes[dim] > 1
        ]


def _with_coordinates(dataset: xr.Dataset, options: Options) -> xr.Dataset:
    if not options.coord:
        return dataset
    names = AxisLookup(dataset, options.variables)
    for dim, given in names.resolved("--coord", options.coord).items():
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
    return dataset


def _has_step(axis: Axis) -> bool:
    return axis.knots is None or np.abs(np.diff(axis.knots) / axis.step - 1).max() <= _NEARLY_EVEN


def _year(c: Coordinate, time_units: TimeUnits) -> float | None:
    """The period of a time axis that covers one year, or None."""
    axis = c.axis
    year, span = time_units.year_from(axis.start), axis.size * axis.step
    if axis.size < 2:
        return None
    if axis.knots is None and abs(span - year) <= 1.01 * DAY / time_units.tick:
        return span
    is_closed = abs(axis.stop - axis.start - year) < 0.01 * axis.step
    return year if is_closed or abs(span - year) < axis.step / 2 else None
