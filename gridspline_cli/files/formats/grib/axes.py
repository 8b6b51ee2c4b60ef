"""The axes along which the messages of GRIB variables are stacked: members, times and levels."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.files.formats.grib.messages import GribMessage
from gridspline_cli.files.formats.grib.variables import Variables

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


def time_axes(variables: Iterable[list[GribMessage]]) -> tuple[list[MessageAxis], dict[str, Any]]:
    """The axes of time that these variables share, and further coordinates that go with them.

    One run has cfgrib's axis ``step``. Several runs, such as a reanalysis, are one series along
    ``time``, which is the valid time. Only if they overlap are there two axes, the runs' starts and
    the steps. In each case ``valid_time`` holds the time that the values are for.
    """
    runs = [{(m.start, m.step) for m in messages} for messages in variables]
    starts, steps = (sorted({pair[k] for pairs in runs for pair in pairs}) for k in (0, 1))
    if len(starts) > 1 and all(len(set(map(sum, pairs))) == len(pairs) for pairs in runs):
        times = sorted({sum(pair) for pairs in runs for pair in pairs})
        axes = [_axis("time", lambda m: m.valid_time, times, times, "valid_time")]
        valid = axes[0].coordinate
    else:
        axes = [
            _axis("time", lambda m: m.start, starts, starts),
            _axis("step", lambda m: m.step, steps, [step / 3600 for step in steps]),
        ]
        sums = np.add.outer(starts, steps).squeeze()
        valid = xr.Variable((*axes[0].dims, *axes[1].dims), sums, _ATTRIBUTES["valid_time"])
    return axes, {"valid_time": valid}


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
