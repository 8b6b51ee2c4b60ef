"""The dates of files that have no time coordinate variable, by which they can form a series.

Such a file may have a scalar time, dates as text, or a date only among its global attributes.
"""

import re
from collections import Counter
from collections.abc import Hashable

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, UnreadableValue
from gridspline_cli.fields.axes.other_dates import as_time_coordinate, dates_along
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind, kind_from_name
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import units_of
from gridspline_cli.fields.cf.variable_roles import is_text
from gridspline_cli.fields.execution.blocks import stored_values
from gridspline_cli.fields.execution.tiling import Region
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.text.dates import DateReader
from gridspline_cli.files.formats.lazy_array import LazyArray, dataset_of
from gridspline_cli.files.inputs.join_members import JoinMember, Parts, members_of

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
    plain = _plain(key)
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
    dated = {m.path: _dated(m, name, time) for m, time in zip(series, times, strict=True)}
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
        {_plain(key): str(value).strip() for key, value in member.dataset.attrs.items()}
        for member in members
    ]
    for date_key, time_key in _STARTS:
        if not all(date_key in attrs for attrs in attributes):
            continue
        texts = [_moment(attrs[date_key], attrs.get(time_key, "")) for attrs in attributes]
        if len(set(texts)) > 1:
            key = next(key for key in members[0].dataset.attrs if _plain(key) == date_key)
            note(f"the files have no time coordinate, so each is placed at its {key}")
            return _scalar_times(texts, key, members)
    return []


def _moment(date: str, time_of_day: str) -> str:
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


def _dated(member: JoinMember, name: str, time: xr.Variable) -> xr.Dataset:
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


def _plain(key: Hashable) -> str:
    return re.sub(r"[_ ]", "", str(key)).lower()


class _WithLeadingAxis(LazyArray):
    """A variable with one more axis, of one node. xarray's `set_dims` would read it."""

    def __init__(self, variable: xr.Variable) -> None:
        self.inner, self.shape, self.dtype = variable, (1, *variable.shape), variable.dtype

    def read(self, region: Region) -> Array:
        return stored_values(self.inner[region[1:]])[None]
