"""Opening GRIB files as one CF dataset, whose values stay unread.

cfgrib's own datasets take one kind of level and one grid at a time, and scan the file for each.
So only its messages are used, and are stacked here.
"""

from collections.abc import Sequence
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.execution.tiling import Region, shape_of
from gridspline_cli.fields.notes import note, warn
from gridspline_cli.files.formats.grib import axes
from gridspline_cli.files.formats.grib.messages import GribMessage, scan
from gridspline_cli.files.formats.grib.variables import (
    Variables,
    grouped,
    named_variables,
    with_asked_names,
)
from gridspline_cli.files.formats.lazy_array import LazyArray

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
    leading = asked or list(variables)
    times, coords = axes.time_axes(variables[name] for name in leading)
    members, levels = axes.member_axes(variables, leading), axes.level_axes(variables, leading)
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
        names[grid] = [axes.numbered(name, earlier) for name in own]
        for name, (values, attrs) in zip(names[grid], own.values(), strict=True):
            coords[name] = xr.Variable((name,) if np.ndim(values) else (), values, attrs)
    return names


def _stacked(
    name: str, messages: list[GribMessage], own: list[axes.MessageAxis], is_checked: bool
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


def _variable(stack: _Stack, own: list[axes.MessageAxis], grid_names: list[str]) -> xr.Variable:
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
