"""The axes along which GRIB messages are stacked: members, times and levels, with their bounds."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.fields.cf.models import LOG_SURFACE_PRESSURE
from gridspline_cli.fields.vertical.formulas import HYBRID_PRESSURE
from gridspline_cli.files.formats.grib.messages import HYBRID_TYPES, GribMessage
from gridspline_cli.files.formats.grib.naming import Variables

_SECONDS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_ATTRIBUTES = {
    "number": {"standard_name": "realization", "long_name": "ensemble member"},
    "time": {"standard_name": "forecast_reference_time", **_SECONDS},
    "step": {"standard_name": "forecast_period", "units": "hours"},
    "valid_time": {"standard_name": "time", **_SECONDS},
    "isobaricInhPa": {"standard_name": "air_pressure", "units": "hPa", "positive": "down"},
    "heightAboveGround": {"standard_name": "height", "units": "m", "positive": "up"},
    "heightAboveSea": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "depthBelowSea": {"standard_name": "depth", "units": "m", "positive": "down"},
    "theta": {"standard_name": "air_potential_temperature", "units": "K", "positive": "up"},
}
#: The kinds of layer that lie between a model's numbered surfaces.
_NUMBERED_LAYERS = (
    *("soilLayer", "snowLayer", "seaIceLayer"),
    *("hybridLayer", "generalVerticalLayer", "oceanModelLayer"),
)


@dataclass(frozen=True)
class MessageAxis:
    """One way in which messages differ. With a single node it is a scalar coordinate."""

    name: str
    #: A message's node, and the index of each node.
    node_of: Callable[[GribMessage], Hashable]
    indices: dict[Any, int]
    #: The coordinate's value at each node.
    values: list[float]
    attrs: dict[str, Any]
    #: Its bounds and the terms of its formula, by name, with the coordinate that links to them.
    support: dict[str, xr.Variable] = field(default_factory=dict)
    #: Whether its nodes stand for layers that do not overlap.
    is_stack_of_layers: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimension that it gives a variable, if any."""
        return (self.name,) if len(self.values) > 1 else ()

    @property
    def coordinate(self) -> xr.Variable:
        """Its coordinate variable."""
        return xr.Variable(self.dims, self.values if self.dims else self.values[0], self.attrs)


def time_axes(variables: Iterable[list[GribMessage]]) -> tuple[list[MessageAxis], xr.Variable]:
    """The axes of time that these variables share, and the coordinate ``valid_time``.

    One run has cfgrib's axis ``step``. Several runs, such as a reanalysis, are one series along
    ``time``, which is the valid time. Only if they overlap are there two axes, the runs' starts and
    the steps. In each case ``valid_time`` holds the time that the values are for.
    """
    runs = [{(m.time.start, m.time.step) for m in messages} for messages in variables]
    starts, steps = (sorted({pair[k] for pairs in runs for pair in pairs}) for k in (0, 1))
    if len(starts) > 1 and all(len(set(map(sum, pairs))) == len(pairs) for pairs in runs):
        times = sorted({sum(pair) for pairs in runs for pair in pairs})
        axes = [_axis("time", lambda m: m.time.start + m.time.step, times, times, "valid_time")]
        return axes, axes[0].coordinate
    start = _axis("time", lambda m: m.time.start, starts, starts)
    step = _axis("step", lambda m: m.time.step, steps, [seconds / 3600 for seconds in steps])
    sums = np.add.outer(starts, steps).squeeze()
    return [start, step], xr.Variable((*start.dims, *step.dims), sums, _ATTRIBUTES["valid_time"])


def member_axes(variables: Variables, leading: list[str]) -> dict[str, MessageAxis]:
    """The axis of members, for each variable that has some, if the `leading` ones have several."""
    members = {name: {m.member for m in own} - {None} for name, own in variables.items()}
    nodes: list[Any] = sorted(set().union(*(members[name] for name in leading)))
    if len(nodes) < 2:
        nodes = sorted(set().union(*members.values()))
    if len(nodes) < 2:
        return {}
    axis = _axis("number", lambda message: message.member, nodes, nodes)
    return {name: axis for name in variables if members[name]}


def level_axes(variables: Variables, leading: list[str]) -> dict[str, MessageAxis]:
    """The axis of levels, for each variable that has several levels or lies on a pressure level.

    All variables on one kind of level share an axis, named after that kind. It has the levels of
    those among them that are `leading`, if there are any. Each different set of layers or of hybrid
    coefficients has an axis of its own, with a number added to its name.
    """
    levels = {name: frozenset(m.level for m in own) for name, own in variables.items()}
    users: dict[tuple[str, Any], list[str]] = {}
    for name in dict.fromkeys([*leading, *variables]):
        first = variables[name][0]
        # Other lone levels, such as the 2 m of t2m, are part of what the variable is.
        if len(levels[name]) > 1 or first.level_type == "isobaricInhPa":
            layers = levels[name] if len(first.level) > 1 else first.pv
            users.setdefault((first.level_type, layers), []).append(name)
    axes: dict[str, MessageAxis] = {}
    for (level_type, _), names in users.items():
        deciding = [name for name in names if name in leading] or names
        nodes = sorted(set().union(*(levels[name] for name in deciding)))
        nodes = nodes[::-1] if level_type == "isobaricInhPa" else nodes  # from the ground up
        count = len({axis.name for axis in axes.values() if axis.name.split("_")[0] == level_type})
        name = numbered(level_type, count)
        axis = _axis(name, lambda m: m.level, nodes, [node[0] for node in nodes], level_type)
        messages = variables[deciding[0]]
        if len(nodes[0]) > 1:
            axis = _as_layers(axis, messages)
        elif level_type in HYBRID_TYPES:
            axis = _as_hybrid(axis, messages[0], variables)
        axes |= dict.fromkeys(names, axis)
    return axes


def numbered(name: str, earlier: int) -> str:
    """A name that `earlier` others have had.

    >>> numbered("x", 0), numbered("x", 1)
    ('x', 'x_2')
    """
    return f"{name}_{earlier + 1}" if earlier else name


def _axis(name: str, node_of: Any, nodes: list[Any], values: Any, kind: str = "") -> MessageAxis:
    indices = {node: index for index, node in enumerate(nodes)}
    attrs = _ATTRIBUTES.get(kind or name, {"long_name": kind, "axis": "Z"})
    return MessageAxis(name, node_of, indices, values, attrs)


def with_bounds(name: str, coordinate: xr.Variable, bounds: Any) -> dict[str, xr.Variable]:
    """A coordinate and its CF bounds, by their names."""
    dims, values = (*coordinate.dims, "bnds"), np.reshape(bounds, (*coordinate.shape, 2))
    attrs = coordinate.attrs | {"bounds": f"{name}_bnds"}
    return {
        name: xr.Variable(coordinate.dims, coordinate.values, attrs),
        attrs["bounds"]: xr.Variable(dims, values),
    }


# --- Periods

#: For each node of the axes of time, the seconds from it to the two ends of its period.
Offsets = Floats


def period_coordinates(
    offsets: dict[str, Offsets | None], times: list[MessageAxis], valid_time: xr.Variable
) -> tuple[dict[str, xr.Variable], dict[str, str]]:
    """The coordinates that hold the variables' periods as their bounds, and who has which.

    If all the variables have the same periods, those are the bounds of the axis and of
    ``valid_time``. Otherwise those have none, as any would be wrong for some variable. Each set of
    periods then has a copy of the axis, ``period``, which only its own variables name.
    """
    distinct: list[Offsets] = []
    users: dict[str, int] = {}
    for name, own in offsets.items():
        if own is not None:
            alike = (k for k, x in enumerate(distinct) if np.array_equal(x, own, equal_nan=True))
            users[name] = next(alike, len(distinct))
            distinct += [own] if users[name] == len(distinct) else []
    if len(distinct) == 1 and len(users) == len(offsets):
        ends = valid_time.values[..., None] + np.nan_to_num(distinct[0])
        coords = with_bounds("valid_time", valid_time, ends)
        nodes, ends = _periods_along(times, distinct[0])
        if nodes.dims == times[-1].dims:
            coords |= with_bounds(times[-1].name, nodes, ends)
        return coords, {}
    coords = {}
    for k, own in enumerate(distinct):
        nodes, ends = _periods_along(times, own)
        nodes.attrs = {key: nodes.attrs[key] for key in ("units", "calendar") if key in nodes.attrs}
        nodes.attrs["long_name"] = f"{times[-1].name}, with the periods of some variables as bounds"
        coords |= with_bounds(numbered("period", k), nodes, ends)
    return coords, {name: numbered("period", k) for name, k in users.items()}


def period_offsets(messages: Iterable[GribMessage], times: list[MessageAxis]) -> Offsets | None:
    """A variable's periods, NaN where it has no message; None if it is not known to have any."""
    offsets = np.full((*(len(axis.values) for axis in times if axis.dims), 2), np.nan)
    for message in messages:
        if message.time.period:
            index = tuple(axis.indices[axis.node_of(message)] for axis in times if axis.dims)
            offsets[index] = [end - message.time.step for end in message.time.period]
    return None if np.isnan(offsets).all() else offsets


def _periods_along(times: list[MessageAxis], offsets: Offsets) -> tuple[xr.Variable, Floats]:
    """The last axis of time, and periods in its units. They span the runs only if those differ.

    Where a variable has no message, its period has no length.
    """
    nodes = times[-1].coordinate
    if len(times) > 1 and times[0].dims:
        least = np.fmin.reduce(offsets)
        if np.array_equal(least, np.fmax.reduce(offsets), equal_nan=True):
            offsets = least
        else:
            nodes = nodes.set_dims({times[0].name: len(offsets), **nodes.sizes})
    unit = 3600 if times[-1].name == "step" else 1
    return nodes, (np.round(nodes.values[..., None] * unit) + np.nan_to_num(offsets)) / unit


# --- Layers and hybrid levels


def _as_layers(axis: MessageAxis, messages: list[GribMessage]) -> MessageAxis:
    """An axis of layers, with their bounds.

    A model's own layers go by their numbers, and others lie at their middles. Those that overlap,
    as the lowest 1 km and the lowest 3 km do, are known by their first bound.
    """
    layers, first = list(axis.indices), messages[0]
    values, attrs = axis.values, axis.attrs
    numbers = {message.level: message.level_number for message in messages}
    is_stacked = all(max(a) <= min(b) for a, b in pairwise(sorted(layers, key=min)))
    if first.level_type in _NUMBERED_LAYERS:
        values = [numbers[x] for x in layers] if len({*numbers.values()}) == len(layers) else values
    elif is_stacked:
        values = [round((top + bottom) / 2, 12) for top, bottom in layers]
    if first.level_type == "depthBelowLandLayer":
        attrs = attrs | {"units": "cm" if first.edition == 1 else "m", "positive": "down"}
    axis = replace(axis, values=values, attrs=attrs, is_stack_of_layers=is_stacked)
    return replace(axis, support=with_bounds(axis.name, axis.coordinate, np.sort(layers)))


def _as_hybrid(axis: MessageAxis, first: GribMessage, variables: Variables) -> MessageAxis:
    """An axis of hybrid levels, with CF's formula for their pressure.

    Level k lies midway between the half levels k - 1 and k of `pv`. The formula also names terms
    that are lacking, so that a request for a pressure is told which.
    """
    surface, levels = _surface_pressure(first, variables), np.array(axis.values)
    attrs = {"long_name": "model level number", "positive": "down", "axis": "Z"}
    if (halves := _half_levels(first.pv, levels)) is None:
        return replace(axis, attrs=attrs | {"formula_terms": f"ap: pv b: pv ps: {surface}"})
    a, b = (name + axis.name.removeprefix(first.level_type) for name in ("hyam", "hybm"))
    attrs |= {"standard_name": HYBRID_PRESSURE, "formula_terms": f"ap: {a} b: {b} ps: {surface}"}
    axis = replace(axis, attrs=attrs)
    support = with_bounds(axis.name, axis.coordinate, levels[:, None] + [-0.5, 0.5])
    terms = f"ap: {a}_bnds b: {b}_bnds ps: {surface}"
    support[f"{axis.name}_bnds"].attrs["formula_terms"] = terms
    for name, units, half in zip((a, b), ("Pa", "1"), halves, strict=True):
        bounds = half[levels.astype(int)[:, None] + [-1, 0]]
        support[name] = xr.Variable(axis.dims, bounds.mean(axis=1), {"units": units})
        support[f"{name}_bnds"] = xr.Variable((*axis.dims, "bnds"), bounds, {"units": units})
    return replace(axis, support=support)


def _half_levels(pv: tuple[float, ...], levels: Floats) -> Floats | None:
    """The rows a and b of `pv`, if they give pressures and reach these levels.

    Models whose levels are heights keep other numbers there.
    """
    if len(pv) % 2 or not np.isin(levels, np.arange(1, len(pv) // 2)).all():
        return None
    halves = np.reshape(pv, (2, -1))
    steps = np.diff(halves[0] + 1e5 * halves[1])
    is_ordered = (steps > 0).all() or (steps < 0).all()
    return halves if is_ordered and halves.min() >= 0 and halves[1].max() < 1.0001 else None


def _surface_pressure(first: GribMessage, variables: Variables) -> str:
    """The variable with the surface pressure or its logarithm: on this grid, and the fullest."""
    found = [
        name
        for name, (own, *_) in variables.items()
        if name == LOG_SURFACE_PRESSURE
        or (own.parameter["shortName"] in ("sp", "pres") and own.level_type == "surface")
        if own.grid == first.grid and not own.quantity.word and not own.time.period
    ]
    return max(found, key=lambda name: len(variables[name]), default="sp")
