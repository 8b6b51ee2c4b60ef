"""Opening GRIB files as one CF dataset, whose values stay unread.

cfgrib's own datasets take one kind of level and one grid at a time, and scan the file for each.
So only its messages are used, and are stacked here. `open_grib`, at the end, takes three steps: it
groups the messages into named variables, finds the axes along which they differ, and places each
message on those axes.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.files.formats.grib.messages import GribMessage, scan
from gridspline_cli.files.formats.lazy_array import LazyArray
from gridspline_cli.notes import note, warn
from gridspline_cli.planning.blocks import Region, shape_of

# --- Grouping messages into variables

#: The messages of each variable, by its name.
Variables = dict[str, list[GribMessage]]
_Key = TypeVar("_Key", bound=Hashable)


def grouped(
    messages: Iterable[GribMessage], key: Callable[[GribMessage], _Key]
) -> dict[_Key, list[GribMessage]]:
    """The messages that have each value of `key`, in the order in which these first occur."""
    groups = defaultdict(list)
    for message in messages:
        groups[key(message)].append(message)
    return dict(groups)


def named_variables(messages: Sequence[GribMessage]) -> Variables:
    """The variables that some messages make up, each under a name of its own.

    A variable has cfgrib's name, such as ``t2m``. If several would share one, each adds whatever
    tells them apart: ``t_isobaricInhPa`` and ``t_tropopause``, or ``prate_instant`` and
    ``prate_avg``.
    """
    variables = grouped(messages, lambda message: str(message.parameter["cfVarName"]))
    grids = list(dict.fromkeys(message.grid for message in messages))
    variables = _split(variables, lambda m: m.level_type)
    variables = _split(variables, lambda m: m.step_type)
    variables = _split(variables, lambda m: m.variant)
    variables = _split(variables, lambda m: f"grid{grids.index(m.grid) + 1}")
    variables = _split(variables, lambda m: f"param{m.parameter.get('paramId')}")
    # The layers 0-10 and 0-100 cannot share an axis, nor can two sums that end at one time.
    variables = _split(variables, _layer, _has_layers_with_one_top)
    return _split(variables, _period, _has_periods_with_one_end)


def with_asked_names(variables: Variables, words: Sequence[str]) -> tuple[Variables, list[str]]:
    """The variables, with those that ``--var`` means renamed to its words; and these names.

    Besides its own name, a variable answers to GRIB's short name (``2t``) and to its name with its
    kind of level, so that one command serves for files that hold more or less.
    """
    renamed = {}
    for word in words:
        found = [name for name in variables if name == word] or [
            name
            for name, messages in variables.items()
            if word.casefold() in map(str.casefold, (name, *_other_names(messages[0])))
        ]
        if len(found) > 1:
            raise CallError(f"--var {word} could be any of {listing(found, 40)}; name one of these")
        if found:
            renamed[found[0]] = found[0] if word.casefold() == found[0].casefold() else word
    return {renamed.get(n, n): own for n, own in variables.items()}, list(renamed.values())


def _split(
    variables: Variables,
    trait: Callable[[GribMessage], str],
    is_needed: Callable[[list[GribMessage]], bool] = lambda _: True,
) -> Variables:
    """Part each variable whose messages differ in a trait, and add its value to the names."""
    result: Variables = {}
    for name, messages in variables.items():
        parts = grouped(messages, trait)
        if len(parts) == 1 or not is_needed(messages):
            parts = {"": messages}
        result |= {f"{name}_{word}" if word else name: part for word, part in parts.items()}
    return result


def _layer(message: GribMessage) -> str:
    return "_".join(f"{level:g}" for level in message.level)


def _has_layers_with_one_top(messages: list[GribMessage]) -> bool:
    layers = {message.level for message in messages}
    return len({layer[0] for layer in layers}) < len(layers)


def _period(message: GribMessage) -> str:
    """The length of the period that is summed up, unless it began with the run."""
    return f"{(message.step - message.period_begin) / 3600:g}h" if message.period_begin else "total"


def _has_periods_with_one_end(messages: list[GribMessage]) -> bool:
    periods = {(message.start, message.step, message.period_begin) for message in messages}
    return len({period[:2] for period in periods}) < len(periods)


def _other_names(message: GribMessage) -> list[str]:
    names = [message.parameter["cfVarName"], message.parameter["shortName"]]
    return [*names, *(f"{name}_{message.level_type}" for name in names)]


# --- The axes along which messages are stacked: members, times and levels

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
    "hybrid": {"standard_name": "model_level_number", "positive": "down"},
}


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
    runs = [{(m.start, m.step) for m in messages} for messages in variables]
    starts, steps = (sorted({pair[k] for pairs in runs for pair in pairs}) for k in (0, 1))
    if len(starts) > 1 and all(len(set(map(sum, pairs))) == len(pairs) for pairs in runs):
        times = sorted({sum(pair) for pairs in runs for pair in pairs})
        axes = [_axis("time", lambda m: m.valid_time, times, times, "valid_time")]
        return axes, axes[0].coordinate
    start = _axis("time", lambda m: m.start, starts, starts)
    step = _axis("step", lambda m: m.step, steps, [seconds / 3600 for seconds in steps])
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
    those among them that are `leading`, if there are any. Layers are placed by their first bound,
    so each different set of them has an axis of its own, with a number added to its name.
    """
    levels = {name: frozenset(m.level for m in own) for name, own in variables.items()}
    users: dict[tuple[str, Any], list[str]] = {}
    for name in dict.fromkeys([*leading, *variables]):
        first = variables[name][0]
        # Other lone levels, such as the 2 m of t2m, are part of what the variable is.
        if len(levels[name]) > 1 or first.level_type == "isobaricInhPa":
            layers = levels[name] if len(first.level) > 1 else None
            users.setdefault((first.level_type, layers), []).append(name)
    axes: dict[str, MessageAxis] = {}
    for (level_type, _), names in users.items():
        deciding = [name for name in names if name in leading] or names
        nodes = sorted(set().union(*(levels[name] for name in deciding)))
        nodes = nodes[::-1] if level_type == "isobaricInhPa" else nodes  # from the ground up
        count = len({axis.name for axis in axes.values() if axis.name.split("_")[0] == level_type})
        name = numbered(level_type, count)
        axis = _axis(name, lambda m: m.level, nodes, [node[0] for node in nodes], level_type)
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


# --- The dataset

#: A variable's messages, by their indices along its axes other than y and x.
_Stack = dict[tuple[int, ...], GribMessage]


def open_grib(paths: Sequence[Path], var: Sequence[str], *, for_grid: bool) -> xr.Dataset:
    """All the messages of some files. The axes have the nodes of the variables that `var` names.

    The other variables are there too, as far as they lie on those nodes, since an option may need
    them. With no `var` the axes have the nodes of all. `for_grid` says that no values will be
    read, so that gaps in them need no note.
    """
    variables = named_variables([message for path in paths for message in scan(path)])
    variables, asked = with_asked_names(variables, var)
    variables = _on_usable_grids(variables, asked, paths)
    leading = asked or list(variables)  # the variables that decide the nodes of the axes
    times, valid_time = time_axes(variables[name] for name in leading)
    coords = {"valid_time": valid_time}
    members, levels = member_axes(variables, leading), level_axes(variables, leading)
    grid_names = _add_grids(coords, [variables[name][0] for name in (*leading, *variables)])
    data, with_gaps = {}, []
    for name, messages in variables.items():
        own = [axis for axis in (members.get(name), *times, levels.get(name)) if axis]
        if not (stack := _stacked(name, messages, own, is_checked=name in leading)):
            continue
        coords |= {axis.name: axis.coordinate for axis in own}
        data[name] = _variable(stack, own, grid_names[messages[0].grid])
        if name in leading and len(stack) < prod(data[name].shape[:-2]):
            with_gaps.append(name)
    if with_gaps and not for_grid:
        note(
            f"the GRIB messages of {listing(with_gaps)} do not cover all levels and times, and "
            "the rest are missing values; with --var, the axes have only that variable's nodes"
        )
    return xr.Dataset(data, xr.Coordinates(coords, indexes={}), {"Conventions": "CF-1.8"})


class _GribArray(LazyArray):
    """Messages stacked to [..., y, x]. Where there is none, the values are missing."""

    #: GRIB packs a value in 24 bits or fewer, with rare exceptions.
    dtype = np.dtype(np.float32)

    def __init__(self, stack: _Stack, shape: tuple[int, ...]) -> None:
        self.stack, self.shape = stack, shape

    def read(self, region: Region) -> Array:
        values = np.full(shape_of(region), np.nan, self.dtype)
        indices = product(*(range(part.start, part.stop) for part in region[:-2]))
        for target, index in zip(np.ndindex(values.shape[:-2]), indices, strict=True):
            if index in self.stack:
                values[target] = self.stack[index].values()[region[-2], region[-1]]
        return values


def _on_usable_grids(variables: Variables, asked: list[str], paths: Sequence[Path]) -> Variables:
    kinds = {name: messages[0].grid.unusable_kind for name, messages in variables.items()}
    usable = {name: messages for name, messages in variables.items() if not kinds[name]}
    unusable = [name for name in asked or variables if kinds[name]]
    grids = listing(dict.fromkeys(kinds[name] for name in unusable))
    if unusable and (asked or not usable):
        raise DataError(
            f"{listing(paths, 3)} has {listing(unusable, 5)} on a grid that cannot be used "
            f"({grids}); convert it with CDO: `setgridtype,regular` for a reduced grid, `sp2gp` "
            "for a spectral one, and `remapdis` for others"
        )
    if unusable:
        note(f"left out {listing(unusable)}, on a grid that cannot be used ({grids})")
    return usable


def _add_grids(coords: dict[str, Any], messages: list[GribMessage]) -> dict[Any, list[str]]:
    """Add the coordinates of each grid. Returns its names for y, x and any grid mapping."""
    names: dict[Any, list[str]] = {}
    for grid in grouped(messages, lambda message: message.grid):
        own = grid.coordinates()
        earlier = len(names) if not coords.keys().isdisjoint(own) else 0
        names[grid] = [numbered(name, earlier) for name in own]
        for name, (values, attrs) in zip(names[grid], own.values(), strict=True):
            coords[name] = xr.Variable((name,) if np.ndim(values) else (), values, attrs)
    return names


def _stacked(
    name: str, messages: list[GribMessage], own: list[MessageAxis], is_checked: bool
) -> _Stack:
    """Place a variable's messages on its axes. Of two in one place, the first is used."""
    stack: _Stack = {}
    for message in messages:
        if any(axis.node_of(message) not in axis.indices for axis in own):
            continue
        index = tuple(axis.indices[axis.node_of(message)] for axis in own if axis.dims)
        first = stack.setdefault(index, message)
        is_repeat = is_checked and first is not message
        if is_repeat and not np.array_equal(first.values(), message.values(), equal_nan=True):
            warn(
                f"{name} has differing GRIB messages for one time and level, and the first is "
                "used; `grib_copy -w` can pick others"
            )
            is_checked = False
    return stack


def _variable(stack: _Stack, own: list[MessageAxis], grid_names: list[str]) -> xr.Variable:
    first = next(iter(stack.values()))
    dims = [*(dim for axis in own for dim in axis.dims), *grid_names[:2]]
    shape = (*(len(axis.values) for axis in own if axis.dims), *first.grid.shape)
    parameter = first.parameter
    attrs = {
        "long_name": parameter.get("name"),
        "standard_name": parameter.get("cfName"),
        "units": parameter.get("units"),
        "grid_mapping": next(iter(grid_names[2:]), None),
        "coordinates": " ".join([*(axis.name for axis in own if not axis.dims), "valid_time"]),
        **{f"GRIB_{key}": parameter.get(key) for key in ("paramId", "shortName", "centre")},
        "GRIB_typeOfLevel": first.level_type,
        "GRIB_stepType": first.step_type,
        "GRIB_uvRelativeToGrid": first.winds_follow_grid,
    }
    if not any(axis.name.startswith(first.level_type) for axis in own):
        attrs["GRIB_level"] = np.squeeze(first.level)[()]
    # A message can only be decoded whole, like a compressed chunk.
    chunks = dict(zip(grid_names[:2], first.grid.shape, strict=True))
    return _GribArray(stack, shape).variable(
        dims,
        {key: value for key, value in attrs.items() if value is not None},
        {"preferred_chunks": chunks, "compressors": ("grib",)},
    )
