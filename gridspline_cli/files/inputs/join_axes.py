"""The axes of joined files: the union of their nodes, and each file's place among them.

Start with `joined_axis`, at the end. The rest prepares for it: `members_of` finds what each file's
variables are, `time_conversions` brings times to the same units, and `with_time_axis` gives an axis
to files that have only a date.
"""

import pickle
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.errors import DataError, UnreadableValue, listing
from gridspline_cli.fields.axes.coordinate import stored_rounding
from gridspline_cli.fields.axes.lookup import (
    AxisLookup,
    as_time_coordinate,
    axis_letter,
    dates_along,
)
from gridspline_cli.fields.cf.attributes import bounds_of, linked, text_attribute
from gridspline_cli.fields.cf.coordinates import (
    coordinate_kind,
    is_vertical_coordinate,
    kind_from_name,
    sphere_kind,
)
from gridspline_cli.fields.cf.packing import STORAGE, coordinate_values
from gridspline_cli.fields.cf.roles import is_numeric, is_text
from gridspline_cli.fields.cf.time import TimeUnits, decoded_dates, same_calendar
from gridspline_cli.fields.cf.units import is_time_since, same_units, split_since, units_of
from gridspline_cli.fields.geolocation.stored import plane_pairs
from gridspline_cli.fields.text import DateReader
from gridspline_cli.files.formats.lazy_array import LazyArray, dataset_of
from gridspline_cli.notes import note, warn
from gridspline_cli.planning.blocks import Region, stored_values

#: One variable as each file has it.
Parts = dict[Path, xr.Variable]


@dataclass(frozen=True, eq=False)
class JoinMember:
    """One of the files that are joined."""

    path: Path
    dataset: xr.Dataset
    #: Its numeric data variables, and all their dimensions.
    data_names: list[str]
    data_dims: list[str]
    #: For each of those dimensions that has nodes, the variable that holds them.
    coordinate_names: dict[str, str]
    #: Its latitudes and longitudes of two or more dimensions, other than bounds.
    latlon_names: list[str]
    #: Those, and any such coordinates of a plane.
    place_names: list[str]
    #: The dimensions of its maps; none, if it has no two.
    horizontal_dims: list[str]
    #: Its data, less places and cells' areas, which each grid has under the same names.
    field_names: list[str]
    #: Each data variable with each vertical coordinate that it names, and that lies on no nodes.
    level_names: list[tuple[str, str]]


def members_of(datasets: Mapping[Path, xr.Dataset]) -> list[JoinMember]:
    """The files with their roles, which are worked out once for all that are laid out alike."""
    members = []
    known: dict[Hashable, JoinMember] = {}
    for path, dataset in datasets.items():
        layout = _layout(dataset)
        if layout not in known:
            known[layout] = member_of(path, dataset)
        members.append(replace(known[layout], path=path, dataset=dataset))
    return members


def member_of(path: Path, dataset: xr.Dataset) -> JoinMember:
    """One file with its roles."""
    lookup = AxisLookup(dataset, [])
    numeric = {str(name): v for name, v in dataset.variables.items() if is_numeric(v)}
    bounds = {bounds_of(dataset, name) for name in numeric}
    tables = [n for n, v in numeric.items() if v.ndim > 1 and not n.endswith(("_bnds", "_bounds"))]
    latlon = [name for name in tables if name not in bounds and sphere_kind(name, numeric[name])]
    data = [name for name in lookup.data if name in numeric and name not in latlon]
    dims = [*lookup.dims, *(str(dim) for name in latlon for dim in numeric[name].dims)]
    places = [*latlon, *(name for pair in plane_pairs(lookup) for name in pair.variables)]
    spanned = {dim for name in places for dim in numeric[name].dims[-2:]}
    horizontal = [
        dim
        for dim in lookup.dims
        if (dim in spanned or axis_letter(lookup, dim)) and not lookup.is_time(dim)
    ]
    of_grid = {*places, *lookup.roles.named_by("cell_measures")}
    levels = [
        (name, level)
        for name in data
        for level in linked(numeric[name], ["coordinates"])
        if level in numeric and numeric[level].ndim < 2 and is_vertical_coordinate(numeric[level])
        if not any(
            d in lookup.coordinate_names or is_named_as_time(str(d)) for d in numeric[level].dims
        )
    ]
    return JoinMember(
        path,
        dataset,
        data,
        dims,
        lookup.coordinate_names,
        latlon,
        places,
        horizontal if len(horizontal) > 1 else [],
        [name for name in data if name not in of_grid],
        levels,
    )


def is_named_as_time(dim: str) -> bool:
    """Whether a dimension has one of the names that models give to time."""
    return bool(re.fullmatch(r"t|(.+_)?time(_.+)?", dim.lower()))


def storage_key(variable: xr.Variable) -> Hashable:
    """Equal for parts whose stored numbers mean the same, so that they can be unpacked alike."""
    return variable.dtype, pickle.dumps(variable.attrs), tuple(variable.encoding)


def _layout(dataset: xr.Dataset) -> Hashable:
    """What roles depend on: names, dimensions, types and text attributes, less reference dates."""
    described = []
    for name, variable in dataset.variables.items():
        texts = {key: text for key, text in variable.attrs.items() if isinstance(text, str)}
        unit, date = split_since(texts.pop("units", ""))
        described.append((name, variable.dims, variable.dtype, unit, bool(date), *texts.items()))
    return (*described, str(dataset.attrs.get("coordinates")))


# --- The units of a variable that several files hold: the same, or times that can be converted.


class TimeConversion(NamedTuple):
    """From one file's time units to those of the joined variable."""

    source: TimeUnits
    target: TimeUnits

    def applied(self, numbers: Array) -> Array:
        """The file's numbers in the joined units."""
        source, target = self
        return target.converted((numbers - source.zero).astype(float), source) + target.zero


def time_conversions(name: str, parts: Parts) -> dict[Path, TimeConversion]:
    """The conversions of those files whose times count otherwise than the first file's.

    Any other units must be the same in all files, however they are spelled.
    """
    spellings = {path: (units_of(v), text_attribute(v, "calendar")) for path, v in parts.items()}
    # A file that gives no units agrees with any, so it cannot be the one to compare with.
    first_path = next((path for path in parts if spellings[path][0]), next(iter(parts)))
    first_units = spellings[first_path][0]
    target = TimeUnits.of(parts[first_path]) if is_time_since(first_units) else None
    conversions = {}
    for path, part in parts.items():
        if spellings[path] == spellings[first_path]:
            continue
        units = spellings[path][0]
        source = TimeUnits.of(part) if is_time_since(units) else None
        if source and target:
            if not same_calendar(source.calendar, target.calendar):
                raise DataError(
                    f"{name} has the {target.calendar} calendar in {first_path}, but "
                    f"{source.calendar} in {path}; give only files of one calendar"
                )
            if units != first_units:
                conversions[path] = TimeConversion(source, target)
        elif not same_units(first_units, units):
            raise DataError(
                f"{name} is in {first_units!r} in {first_path}, but in {units!r} in {path}; "
                "convert one of them first"
            )
    return conversions


# --- The dates of files that have no time coordinate variable, by which they can form a series.
#
# Such a file may have a scalar time, dates as text, or a date only among its global attributes.

#: Global attributes that say when a file's data begins, the most trusted first, in lower case
#: and without underscores. A second name gives the time of day, if the first has only a date.
_STARTS = (
    ("timecoveragestart", ""),
    ("timecoveragebegin", ""),
    ("rangebeginningdate", "rangebeginningtime"),
    ("startdate", "starttime"),
    ("begindate", "begintime"),
    ("starttime", ""),
)
_ENDS = r"timecoverageend|(rangeending|end|stop)(date|time)"


def is_dating_attribute(key: Hashable) -> bool:
    """Whether a global attribute says when a file's data begins or ends."""
    plain = _plain_key(key)
    return any(plain in pair for pair in _STARTS) or bool(re.fullmatch(_ENDS, plain))


def text_dates(dim: str, members: list[JoinMember]) -> Parts:
    """Each file's dates along `dim` as numbers, if all have them as text; otherwise nothing."""
    parts = {}
    for member in members:
        variables = member.dataset.variables
        texts = {name: v for name, v in variables.items() if v.dims[:1] == (dim,) and is_text(v)}
        name = dates_along(xr.Dataset(texts), dim, None) if texts else None
        if name is None or dim in variables:
            return {}
        parts[member.path] = as_time_coordinate(f"{name} in {member.path}", variables[name])
    return parts


def with_time_axis(members: list[JoinMember]) -> list[JoinMember]:
    """Files of one moment each, given a time axis of one node; any others as they are."""
    if any(map(_has_time_axis, members)):
        return members
    if name := _differing_scalar_time(members):
        series = [member for member in members if name in member.dataset.variables]
        times = [member.dataset.variables[name] for member in series]
    elif (series := _repeating_nodes(members)) and (times := _times_in_attributes(series)):
        name = _record_dim(series[0].dataset) or "time"
        while any(name in member.dataset.variables for member in members):
            name += "_of_file"
    else:
        return members
    dated = {m.path: _with_time_node(m, name, t) for m, t in zip(series, times, strict=True)}
    return members_of({member.path: dated.get(member.path, member.dataset) for member in members})


def _has_time_axis(member: JoinMember) -> bool:
    variables = member.dataset.variables
    return any(
        (dim in variables and coordinate_kind(dim, variables[dim]) == "time")
        or dates_along(member.dataset, dim, None)
        for dim in map(str, member.dataset.sizes)
    )


def _differing_scalar_time(members: list[JoinMember]) -> str | None:
    """The scalar time that tells the files apart. One that is plainly "time" is tried first."""
    first = {n: v for m in members[::-1] for n, v in m.dataset.variables.items() if not v.ndim}
    names = [name for name, variable in first.items() if coordinate_kind(name, variable) == "time"]
    for name in sorted(names, key=lambda n: "time" not in (n, first[n].attrs.get("standard_name"))):
        found = [m.dataset.variables[name] for m in members if name in m.dataset.variables]
        moments = [(units_of(v), v.values.item()) for v in found if not v.ndim]
        if len(moments) == len(found) and len(set(moments)) > 1:
            return str(name)
    return None


def _repeating_nodes(members: list[JoinMember]) -> list[JoinMember]:
    """The files with a variable that two give at the same nodes, so that only a date parts them."""
    seen: Counter[tuple[str, int]] = Counter()
    for member in members:
        dataset = member.dataset
        coordinates = (dataset.variables[name] for name in member.coordinate_names.values())
        nodes = hash(tuple(variable.values.tobytes() for variable in coordinates))
        seen.update((name, nodes) for name in member.data_names)
    repeated = {name for (name, _), count in seen.items() if count > 1}
    return [member for member in members if repeated.intersection(member.data_names)]


def _times_in_attributes(members: list[JoinMember]) -> list[xr.Variable]:
    """Each file's start as a scalar time, if all give one and they differ; otherwise nothing."""
    attributes = [
        {_plain_key(key): str(value).strip() for key, value in member.dataset.attrs.items()}
        for member in members
    ]
    for date_key, time_key in _STARTS:
        if not all(date_key in attrs for attrs in attributes):
            continue
        texts = [_moment(attrs[date_key], attrs.get(time_key, "")) for attrs in attributes]
        if len(set(texts)) > 1:
            key = next(key for key in members[0].dataset.attrs if _plain_key(key) == date_key)
            note(f"the files have no time coordinate, so each is placed at its {key}")
            return _scalar_times(texts, key, members)
    return []


def _moment(date: str, time_of_day: str) -> str:
    """The two attributes as one text, unless the date has a time already."""
    is_clock = re.match(r"[0-9]{1,2}:", time_of_day) and ":" not in date
    return f"{date.removesuffix('UTC').strip()} {time_of_day}" if is_clock else date


def _scalar_times(texts: list[str], key: str, members: list[JoinMember]) -> list[xr.Variable]:
    attrs = {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": "standard"}
    time_units = TimeUnits.of(xr.Variable((), 0.0, attrs))
    assert time_units is not None
    try:
        numbers = time_units.numbers(DateReader()(texts))
    except UnreadableValue as error:
        raise DataError(
            f"{members[error.index].path} has no time coordinate, and its {key} cannot be "
            f"read: {error}"
        ) from None
    return [xr.Variable((), number, attrs) for number in numbers]


def _record_dim(dataset: xr.Dataset) -> str | None:
    """A dimension of one node that is named as time, but has no coordinate variable."""
    bare = [str(dim) for dim, size in dataset.sizes.items() if size == 1]
    return next(
        (d for d in bare if kind_from_name(d) == "time" and d not in dataset.variables), None
    )


def _with_time_node(member: JoinMember, name: str, time: xr.Variable) -> xr.Dataset:
    """A file whose data, and the scalar `time` with its bounds, lie along the new axis `name`."""
    dataset = member.dataset
    variables = dict(dataset.variables)
    variables[name] = xr.Variable(name, np.atleast_1d(time.values), time.attrs, time.encoding)
    bounds = bounds_of(dataset, name) if name in dataset.variables else None
    for lifted in filter(None, [bounds, *member.data_names]):
        if name not in (old := variables[lifted]).dims:
            array = _WithLeadingAxis(old)
            variables[lifted] = array.variable((name, *old.dims), old.attrs, old.encoding)
    return dataset_of(variables, dataset.attrs)


def _plain_key(key: Hashable) -> str:
    """An attribute's name as `_STARTS` spells it."""
    return re.sub(r"[_ ]", "", str(key)).lower()


class _WithLeadingAxis(LazyArray):
    """A variable with one more axis, of one node. xarray's `set_dims` would read it."""

    def __init__(self, variable: xr.Variable) -> None:
        self.inner, self.shape, self.dtype = variable, (1, *variable.shape), variable.dtype

    def read(self, region: Region) -> Array:
        return stored_values(self.inner[region[1:]])[None]


# --- One joined axis

#: The index on a joined axis of each of a file's nodes: a range whenever they are consecutive.
Place = range | Indices

#: Nodes of different files are the same if they differ by less than this fraction of a step.
SAME_NODE = 1e-3
#: Or by the rounding of float32, up to this fraction of a step.
_MOST_ROUNDING = 0.1
#: Or by a few roundings of float64, which is all that can be judged if no file has a step.
_ROUNDING = 1e-14
#: A step this many times the usual one lacks a file. Months differ by far less.
GAP = 1.9


@dataclass(frozen=True, eq=False)
class JoinedAxis:
    """One dimension of the joined field, and the `Place` on it of each file that has it."""

    #: The variable that holds its nodes, with its name; None if no variable of numbers does.
    name: str
    nodes: xr.Variable | None
    size: int
    places: dict[Path, Place]

    def is_whole(self, path: Path) -> bool:
        """Whether a file has all of the axis, in its order."""
        place = self.places[path]
        return isinstance(place, range) and len(place) == self.size


def joined_axis(dim: str, members: list[JoinMember]) -> JoinedAxis:
    """The axis `dim` of the files that have it."""
    name = next((m.coordinate_names[dim] for m in members if dim in m.coordinate_names), dim)
    # Dates in text place WRF's files. They remain text, which is joined like any other variable.
    dates = text_dates(dim, members)
    found = {member.path: member.dataset.variables.get(name) for member in members}
    parts = dates or {path: v for path, v in found.items() if v is not None and v.dims == (dim,)}
    nodes = _nodes_in_common_units(dim, parts)
    sizes = {member.dataset.sizes[dim] for member in members}
    if len(sizes) == 1 and all(x is nodes[0] or np.array_equal(x, nodes[0]) for x in nodes):
        size, first = sizes.pop(), None if dates else next(iter(parts.values()), None)
        return JoinedAxis(name, first, size, dict.fromkeys(found, range(size)))
    if lacking := [path for path in found if path not in parts]:
        raise DataError(
            f"the files differ along {dim}, and {listing(lacking, 3)} has no coordinates for it, "
            "so they cannot be combined"
        )
    union, indices = node_union(nodes)
    places = {path: _place(own, dim, path) for path, own in zip(parts, indices, strict=True)}
    attrs = next(iter(parts.values())).attrs
    attrs = {key: value for key, value in attrs.items() if key not in (*STORAGE, "actual_range")}
    variable = xr.Variable(dim, union, attrs)
    if _has_gap(name, variable, indices):
        warn(f"the files leave a gap in {name}, across which values are interpolated")
    return JoinedAxis(name, None if dates else variable, len(union), places)


def _nodes_in_common_units(dim: str, parts: Parts) -> list[Array]:
    conversions = time_conversions(dim, parts) if parts else {}
    alike: dict[Hashable, Parts] = {}
    for path, part in parts.items():
        alike.setdefault(storage_key(part), {})[path] = part
    nodes: dict[Path, Array] = {}
    for group in alike.values():
        nodes |= zip(group, _unpacked_together(list(group.values())), strict=True)
    return [conversions[p].applied(nodes[p]) if p in conversions else nodes[p] for p in parts]


def _unpacked_together(parts: list[xr.Variable]) -> list[Array]:
    """The values of coordinates that are stored alike. To unpack each would slow a long series."""
    first, stored = parts[0], [part.values for part in parts]
    if all(x.tobytes() == stored[0].tobytes() for x in stored):
        return [coordinate_values(first)] * len(parts)
    together = xr.Variable(first.dims, np.concatenate(stored), first.attrs, first.encoding)
    return _split_like(coordinate_values(together), stored)


def _split_like(values: Array, arrays: list[Array]) -> list[Array]:
    return np.split(values, np.cumsum(list(map(len, arrays)))[:-1])


def node_union(nodes: list[Array]) -> tuple[Array, list[Indices]]:
    """All the nodes, in the direction of the first file that has one, and where each file's are."""
    union, inverse = np.unique(np.concatenate(nodes), return_inverse=True)
    with_steps = [x for x in nodes if len(x) > 1]
    if union.dtype.kind == "f":  # other precisions or units round a node otherwise
        step = min((np.abs(np.diff(x.astype(float))).min() for x in with_steps), default=0)
        rounding = max((stored_rounding(x).max() for x in with_steps), default=0)
        allowed = max(SAME_NODE * step, min(rounding, _MOST_ROUNDING * step))
        slack = np.maximum(allowed, _ROUNDING * np.abs(union[1:]))
        is_new = np.append(True, ~(np.diff(union) <= slack))
        union, inverse = union[is_new], (np.cumsum(is_new) - 1)[inverse]
    if with_steps and with_steps[0][-1] < with_steps[0][0]:
        union, inverse = union[::-1], len(union) - 1 - inverse
    return union, _split_like(inverse, nodes)


def _place(indices: Indices, dim: str, path: Path) -> Place:
    if len(indices) < 2 or (np.diff(indices) == 1).all():
        start = int(indices[0]) if len(indices) else 0
        return range(start, start + len(indices))
    if len(np.unique(indices)) < len(indices):
        raise DataError(f"{path} has a node of {dim} twice, so it cannot be joined to others")
    return indices


def _has_gap(name: str, union: xr.Variable, indices: list[Indices]) -> bool:
    """Whether some step from one file to the next is about twice any step within a file."""
    if union.dtype.kind not in "iuf" or union.size <= 2:
        return False
    if decoded := decoded_dates(name, union):  # 20240131 to 20240201 is no gap
        union = decoded[0]
    steps = np.abs(np.diff(union.values.astype(float)))
    is_between = np.isin(np.arange(len(steps)), [own.max() for own in indices if len(own)])
    usual_step = steps.min() if is_between.all() else steps[~is_between].max()
    return bool((steps[is_between] > GAP * usual_step).any())
