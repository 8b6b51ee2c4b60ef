"""Opening GRIB files as one CF dataset, whose values stay unread.

cfgrib's own datasets take one kind of level and one grid at a time, and scan the file for each.
So only its messages are used, and are stacked here. `open_grib` takes three steps: it groups the
messages into named variables, finds the axes along which they differ, and places each message on
those axes.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, listing
from gridspline_cli.files.formats.grib.axes import (
    MessageAxis,
    level_axes,
    member_axes,
    numbered,
    period_coordinates,
    period_offsets,
    time_axes,
)
from gridspline_cli.files.formats.grib.messages import GribMessage, scan
from gridspline_cli.files.formats.grib.naming import (
    Variables,
    grouped,
    is_turned_component,
    named_variables,
    with_asked_names,
)
from gridspline_cli.files.formats.grib.reduced import method_along_rows
from gridspline_cli.files.formats.lazy_array import LazyArray
from gridspline_cli.notes import note, warn
from gridspline_cli.options import Method
from gridspline_cli.planning.blocks import Region, shape_of

#: CF's names for a wind along a grid's axes. ecCodes has the others, whatever the message says.
_ALONG_GRID = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}
#: A variable's messages, by their indices along its axes other than y and x.
_Stack = dict[tuple[int, ...], GribMessage]


def open_grib(
    paths: Sequence[Path], var: Sequence[str], methods: Mapping[str, Method], *, for_grid: bool
) -> xr.Dataset:
    """All the messages of some files. The axes have the nodes of the variables that `var` names.

    The other variables are there too, as far as they lie on those nodes, since an option may need
    them. With no `var` the axes have the nodes of all. `for_grid` says that no values will be
    read, so that gaps in them need no note. `methods` are those of ``--method``.
    """
    variables = named_variables(scan(paths))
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
        for axis in own:
            coords |= {axis.name: axis.coordinate} | axis.support
        data[name] = _variable(name, stack, own, grid_names[messages[0].grid], methods)
        if name in leading and len(stack) < prod(data[name].shape[:-2]):
            with_gaps.append(name)
    offsets = {name: period_offsets(variables[name], times) for name in leading}
    periods, period_names = period_coordinates(offsets, times, valid_time)
    coords |= periods
    for name, period in period_names.items():
        data[name].attrs["coordinates"] += f" {period}"
    for grid in (grid for grid in grid_names if grid.row_lengths):
        note(f"the reduced Gaussian grid is taken as the full one, with rows of {grid.shape[1]:,}")
    running = [name for name in leading if _is_running_total(variables[name])]
    for name in running:
        data[name].attrs["comment"] = "summed over periods that overlap, and not over each step"
    if running and not for_grid:
        note(
            f"the sums {listing(running)} run on from the start of the forecast or from a reset: "
            "they are not amounts for each step"
        )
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

    def __init__(self, stack: _Stack, shape: tuple[int, ...], method: Method) -> None:
        self.stack, self.shape, self.method = stack, shape, method

    def read(self, region: Region) -> Array:
        values = np.full(shape_of(region), np.nan, self.dtype)
        indices = product(*(range(part.start, part.stop) for part in region[:-2]))
        for target, index in zip(np.ndindex(values.shape[:-2]), indices, strict=True):
            if index in self.stack:
                values[target] = self.stack[index].values(region[-2], self.method)[:, region[-1]]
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
    for grid, (first, *_) in grouped(messages, lambda message: message.grid).items():
        try:
            own = grid.coordinates()
        except DataError as error:
            raise DataError(f"{first.path}: {error}") from error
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


def _variable(
    name: str,
    stack: _Stack,
    own: list[MessageAxis],
    grid_names: list[str],
    methods: Mapping[str, Method],
) -> xr.Variable:
    first = next(iter(stack.values()))
    dims = [*(dim for axis in own for dim in axis.dims), *grid_names[:2]]
    shape = (*(len(axis.values) for axis in own if axis.dims), *first.grid.shape)
    parameter, quantity = first.parameter, first.quantity
    standard_name = None if quantity.word else parameter.get("cfName")
    if is_turned_component(first):
        standard_name = _ALONG_GRID.get(str(standard_name))
    scalars = [axis.name for axis in own if not axis.dims]
    if "number" in dims:
        # CDO takes members for levels, and skips a variable that names a lone level as well.
        scalars = [axis for axis in scalars if not axis.startswith(first.level_type)]
    attrs = {
        "long_name": quantity.long_name,
        "standard_name": standard_name,
        "units": quantity.units,
        "cell_methods": _cell_methods(list(stack.values()), own) or None,
        "grid_mapping": next(iter(grid_names[2:]), None),
        "coordinates": " ".join([*scalars, "valid_time"]),
        **{f"GRIB_{key}": parameter.get(key) for key in ("paramId", "shortName", "centre")},
        "GRIB_typeOfLevel": first.level_type,
        "GRIB_stepType": first.step_type,
        # The spread of a wind, say, is no component of a vector.
        "GRIB_uvRelativeToGrid": None if quantity.word else first.winds_follow_grid,
    }
    if not any(axis.startswith(first.level_type) for axis in (*dims, *scalars)):
        attrs["GRIB_level"] = np.squeeze(first.level)[()]
    # A message can only be decoded whole, like a compressed chunk.
    chunks = dict(zip(grid_names[:2], first.grid.shape, strict=True))
    attrs = {key: value for key, value in attrs.items() if value is not None}
    method = method_along_rows(name, xr.Variable((), 0.0, attrs), methods)
    encoding = {"preferred_chunks": chunks, "compressors": ("grib",)}
    return _GribArray(stack, shape, method).variable(dims, attrs, encoding)


def _is_running_total(messages: list[GribMessage]) -> bool:
    """Whether some sums of one run begin together, so that the later ones hold the earlier."""
    sums = {
        (m.time.start, *m.time.period) for m in messages if m.time.period and m.time.method == "sum"
    }
    periods = [(start, begin) for start, begin, end in sums if begin < end]
    return len(set(periods)) < len(periods)


def _cell_methods(messages: list[GribMessage], own: list[MessageAxis]) -> str:
    """How the values stand for their layers and their periods."""
    # GRIB does not say it of layers, but an amount per area can only be the whole layer's.
    per_area = messages[0].quantity.units in ("kg m**-2", "J m**-2")
    methods = [f"{x.name}: {'sum' if per_area else 'mean'}" for x in own if x.is_stack_of_layers]
    if method := next((m.time.method for m in messages if m.time.method), None):
        methods.append(f"time: {method}")
    return " ".join(methods)
