"""Several files as one field: the dataset that one file holding them all would give.

Files may differ in their variables, their times, their tiles, or all three, and come in any order.
No axis is singled out to concatenate along. Instead every axis gets the union of the files' nodes,
and each file learns its *place* on each axis: the indices of its nodes in that union
(`join_nodes`). A variable is then a mosaic, whose tiles are the files that hold it, and which
reads nothing until a region is asked for (`join_values`). The tiles must cover it, and must agree
where they overlap. So must their projections and the formulas of their levels (`join_conflicts`).

Two kinds of file are first brought into that form: those that only describe the grid
(`join_grid_files`), and those of one moment that have no time axis (`join_dates`).
"""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf.attributes import bounds_of, formula_terms
from gridspline_cli.fields.cf.coordinate_kinds import sphere_kind
from gridspline_cli.fields.cf.units import is_time_since, units_of
from gridspline_cli.fields.cf.variable_roles import is_numeric
from gridspline_cli.fields.notes import note
from gridspline_cli.files.inputs.join_conflicts import (
    require_one_projection,
    require_same_coefficients,
)
from gridspline_cli.files.inputs.join_dates import is_dating_attribute, with_time_axis
from gridspline_cli.files.inputs.join_grid_files import require_same_places, split_off_grid_files
from gridspline_cli.files.inputs.join_members import JoinMember, Parts, members_of
from gridspline_cli.files.inputs.join_nodes import JoinedAxis, joined_axis
from gridspline_cli.files.inputs.join_values import covers, mosaic


def joined(datasets: Mapping[Path, xr.Dataset], threads: int | None = None) -> xr.Dataset:
    """The one field of which these are parts. Up to `threads` read its files (None: all cores)."""
    for dataset in datasets.values():
        _give_bounds_their_units(dataset)
    data_files, grid_files = split_off_grid_files(members_of(datasets))
    prepared = {member.path: member for member in (*with_time_axis(data_files), *grid_files)}
    members = [prepared[path] for path in datasets]
    require_one_projection(members)
    data = {name for member in members for name in member.data_names}
    parts_by_name: dict[str, Parts] = {}
    for member in members:
        for name, variable in member.dataset.variables.items():
            parts_by_name.setdefault(str(name), {})[member.path] = variable
    axes = _joined_axes(members)
    nodes = {axis.name: axis.nodes for axis in axes.values() if axis.nodes is not None}
    terms = {t for v in members[0].dataset.variables.values() for t in formula_terms(v).values()}

    variables = {}
    for name, parts in parts_by_name.items():
        if name in nodes:
            variables[name] = nodes[name]
        elif name in data and all(map(is_numeric, parts.values())):
            variables[name] = _joined_data(name, parts, axes, thread_count(threads))
        elif (metadata := _joined_metadata(name, parts, axes)) is not None:
            variables[name] = metadata
            if name in terms and is_numeric(metadata) and metadata.ndim and _is_whole(parts, axes):
                require_same_coefficients(name, parts)
        else:
            note(f"dropped {name}, which differs between the files")

    coords = {name for member in members for name in member.dataset.coords} & set(variables)
    result = xr.Dataset(variables, attrs=_joined_attributes(data_files, grid_files))
    result.encoding = dict(data_files[0].dataset.encoding)
    return result.set_coords(coords)


def _joined_axes(members: list[JoinMember]) -> dict[str, JoinedAxis]:
    """Every axis that can be joined. One that cannot is an error, unless only metadata has it."""
    having: dict[str, list[JoinMember]] = {}
    for member in members:
        for dim in member.dataset.sizes:
            having.setdefault(str(dim), []).append(member)
    axes = {}
    for dim, its_members in having.items():
        try:
            axes[dim] = joined_axis(dim, its_members)
        except DataError:
            if any(dim in member.data_dims for member in its_members):
                raise
    return axes


def _joined_data(name: str, parts: Parts, axes: dict[str, JoinedAxis], threads: int) -> xr.Variable:
    (first_path, first), *others = parts.items()
    if not others and _is_whole(parts, axes):
        return first
    for path, part in others:
        if set(part.dims) != set(first.dims):
            raise DataError(
                f"{name} has the axes {listing(first.dims)} in {first_path}, but "
                f"{listing(part.dims)} in {path}; give it the same axes in both first"
            )
    if not covers(parts, axes):
        raise DataError(
            f"the files that hold {name} ({listing(parts, 3)}) do not fill the grid that all the "
            f"files span{_odd_files(parts, axes)}; give only files that share or tile one grid"
        )
    return mosaic(name, parts, axes, threads)


def _odd_files(parts: Parts, axes: dict[str, JoinedAxis]) -> str:
    """For a message: the few files that lack a variable, or whose nodes are unlike most."""
    its_axes = [axes[str(dim)] for dim in next(iter(parts.values())).dims]
    for axis in its_axes:
        nodes = {path: tuple(sorted(axis.places[path])) for path in parts}
        ((usual, count),) = Counter(nodes.values()).most_common(1)
        if len(parts) / 2 < count < len(parts):
            odd = [path for path in parts if nodes[path] != usual]
            return f", as {axis.name} is unlike the others' in {listing(odd, 3)}"
    lacking = [p for p in its_axes[0].places if p not in parts] if its_axes else []
    return f", as it is not in {listing(lacking, 3)}" if 0 < len(lacking) < len(parts) else ""


def _joined_metadata(name: str, parts: Parts, axes: dict[str, JoinedAxis]) -> xr.Variable | None:
    """A variable that is not interpolated, or None if the files give it no one form.

    A file may give one value where others give one for each time, as with ERA5's `expver`.
    """
    widest = max(parts.values(), key=lambda part: part.ndim)
    if not {dim for part in parts.values() for dim in part.dims} <= set(widest.dims) & set(axes):
        return None
    if not widest.ndim:
        is_same = widest.dtype.kind == "S" or all(map(widest.equals, parts.values()))
        return widest if is_same else None
    if len({is_numeric(part) for part in parts.values()}) > 1:
        return None
    if _is_whole(parts, axes):
        if not is_numeric(widest):
            return widest if all(map(widest.equals, parts.values())) else None
        if sphere_kind(name, widest):
            require_same_places(name, parts)
        return widest
    spread = {}
    for path, part in parts.items():
        places = {dim: axes[str(dim)].places.get(path) for dim in widest.dims}
        sizes = {dim: len(place) for dim, place in places.items() if place is not None}
        if len(sizes) == widest.ndim:
            spread[path] = part if part.ndim == widest.ndim else part.set_dims(sizes)
    return mosaic(name, spread, axes, 1) if covers(spread, axes) else None


def _is_whole(parts: Parts, axes: dict[str, JoinedAxis]) -> bool:
    """Whether every file holds all of a variable, in the joined order."""
    return all(axes[str(dim)].is_whole(path) for path, part in parts.items() for dim in part.dims)


def _joined_attributes(
    data_files: list[JoinMember], grid_files: list[JoinMember]
) -> dict[str, object]:
    """The first data file's, but for its own dates, and any more that a grid file has."""
    attrs = {
        key: value
        for key, value in data_files[0].dataset.attrs.items()
        if not is_dating_attribute(key)
        or all(str(member.dataset.attrs.get(key, value)) == str(value) for member in data_files)
    }
    for member in grid_files:
        attrs |= {key: value for key, value in member.dataset.attrs.items() if key not in attrs}
    return attrs


def _give_bounds_their_units(dataset: xr.Dataset) -> None:
    """Time bounds share their coordinate's units, which may differ from file to file."""
    for name, variable in dataset.variables.items():
        if is_time_since(units_of(variable)) and (bounds := bounds_of(dataset, str(name))):
            keys = variable.attrs.keys() & {"units", "calendar"}
            dataset.variables[bounds].encoding |= {key: variable.attrs[key] for key in keys}
