"""Several files as one field: the dataset that one file holding them all would give.

Files may differ in their variables, their times, their tiles, or all three, and come in any order.
No axis is singled out to concatenate along. Instead every axis gets the union of the files' nodes,
and each file learns its *place* on each axis: the indices of its nodes in that union
(`join_axes`). A variable is then a mosaic, whose tiles are the files that hold it, and which
reads nothing until a region is asked for (`join_values`). The tiles must cover it, and must agree
where they overlap. So must their coordinates (`join_grids`), their projections and their levels.

Three kinds of file are first brought into that form: those that only describe the grid
(`split_off_grid_files`), those whose variables lie on another grid (`with_own_grids`), and those of
one moment that have no time axis (`with_time_axis`).

Start with `joined`.
"""

import pickle
from collections import Counter
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup, dates_along
from gridspline_cli.fields.cf.attributes import bounds_of, formula_terms, linked
from gridspline_cli.fields.cf.coordinates import coordinate_kind, sphere_kind
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.roles import is_numeric, is_text, texts_of
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.units import is_time_since, units_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation, is_same_projection
from gridspline_cli.fields.geolocation.grid_mapping import (
    PROJ_KEYS,
    WKT_KEYS,
    GridMapping,
    declared_texts,
    grid_mapping,
    is_mapping,
)
from gridspline_cli.files.inputs.join_axes import (
    JoinedAxis,
    JoinMember,
    Parts,
    is_dating_attribute,
    is_named_as_time,
    joined_axis,
    member_of,
    members_of,
    with_time_axis,
)
from gridspline_cli.files.inputs.join_grids import (
    require_no_interleaving,
    require_same_or_moved,
    require_same_places,
    with_own_grids,
)
from gridspline_cli.files.inputs.join_values import covers, mosaic
from gridspline_cli.notes import note
from gridspline_cli.options import Options

# --- Refusing files that fit together by their nodes, though the nodes mean other places in each.

#: Two files' coefficients agree to this fraction of the largest: a few roundings of float32.
_SAME_COEFFICIENT = 1e-6


def require_one_projection(members: list[JoinMember]) -> None:
    """Refuse files that differ in the projection of one variable, or in one grid mapping.

    The joined field keeps only the first file's. A file that declares none takes the others', and
    files that store their latitudes and longitudes are compared by those instead.
    """
    distinct: dict[Hashable, JoinMember] = {}
    for member in members:
        distinct.setdefault(_declarations(member), member)
    if len(distinct) == 1:
        return
    firsts: dict[str | None, tuple[JoinMember, GridMapping]] = {}
    for member in distinct.values():
        for name, mapping in _mappings(member).items():
            first, expected = firsts.setdefault(name, (member, mapping))
            if mapping.is_declared_as(expected) or (first.latlon_names and member.latlon_names):
                continue
            ours, theirs = (Geolocation(Grid(m.dataset, Options())) for m in (first, member))
            if not is_same_projection(ours, expected, theirs, mapping):
                raise DataError(
                    f"{first.path} and {member.path} differ in projection, so they cannot be "
                    "joined; `gridspline resample --like` puts one on the other's grid"
                )


def require_same_coefficients(name: str, parts: Parts) -> None:
    """Refuse files that give other values of their levels, or of a term in their formula."""
    (first_path, first), *others = parts.items()
    expected = coordinate_values(first)
    slack = _SAME_COEFFICIENT * np.abs(np.nan_to_num(expected)).max(initial=0)
    for path, part in others:
        if (np.abs(coordinate_values(part) - expected) > slack).any():
            raise DataError(
                f"{first_path} and {path} are on different levels: {name} differs; "
                "give each on its own"
            )


def require_same_levels(members: list[JoinMember]) -> None:
    """Refuse files that hold one variable at other levels, by a coordinate that is not an axis.

    That is a scalar, as for 500 and 850 hPa, or a list of depths along an axis of indices.
    """
    firsts: dict[tuple[str, str], tuple[Path, xr.Variable]] = {}
    for member in members:
        for name, level_name in member.level_names:
            level = member.dataset.variables[level_name]
            path, first = firsts.setdefault((name, level_name), (member.path, level))
            if first.shape == level.shape and not np.array_equal(first.values, level.values):
                require_same_coefficients(level_name, {path: first, member.path: level})


def _declarations(member: JoinMember) -> Hashable:
    """All that a file says of projections, so that a long series need not be compared by file."""
    keys, variables = WKT_KEYS + PROJ_KEYS, member.dataset.variables
    said = [
        (name, v.attrs if is_mapping(v) else declared_texts(v.attrs, keys))
        for name, v in variables.items()
    ]
    links = [linked(variables[name], ["grid_mapping"]) for name in member.data_names]
    return pickle.dumps((said, links, declared_texts(member.dataset.attrs, keys)))


def _mappings(member: JoinMember) -> dict[str | None, GridMapping]:
    """A file's projections, by the names of the variables that have them or declare them."""
    lookup, found = AxisLookup(member.dataset, []), dict[str | None, GridMapping]()
    for name in member.data_names:
        if mapping := grid_mapping(lookup, member.dataset.variables[name], None):
            found[name] = found[mapping.name] = mapping
    return found


# --- Files that describe the grid of the others: WRF's geo_em, NEMO's mesh_mask, a ROMS grid.
#
# Such a file has 2-D latitudes and longitudes, and no times. Its model may still write it with a
# time axis of one node, which must not be joined to the data's.


def split_off_grid_files(members: list[JoinMember]) -> tuple[list[JoinMember], list[JoinMember]]:
    """The data files, and the grid files without their time axes.

    Of a variable that both kinds hold, the data files' copy is kept, being what the model used.
    But a grid file's latitudes and longitudes are kept, since output often has holes in them.
    """
    holders = Counter(name for member in members for name in member.data_names)
    with_latlon = sum(bool(member.latlon_names) for member in members)
    grid_files = [m for m in members if _is_grid_file(m, members, holders, with_latlon)]
    data_files = [member for member in members if member not in grid_files]
    if not grid_files or not data_files:
        return members, []
    datasets = {member.path: member.dataset for member in data_files}
    timeless = []
    for member in grid_files:
        grid = _without_time(member.dataset)
        if grid.sizes != member.dataset.sizes:
            note(f"{member.path} gives the grid, and is taken to hold at all times")
        repeated = []
        for name, variable in grid.variables.items():
            parts = {path: d.variables[name] for path, d in datasets.items() if name in d.variables}
            if not parts or variable.dims == (name,):
                continue
            if name in member.latlon_names:
                require_same_places(str(name), {member.path: variable, **parts})
                if all(part.sizes == variable.sizes for part in parts.values()):
                    datasets |= {path: datasets[path].drop_vars([name]) for path in parts}
                    continue
            repeated.append(name)
        if ignored := [name for name in repeated if name in member.data_names]:
            note(f"{listing(ignored, 5)}: taken from the data, and not from {member.path}")
        timeless.append(member_of(member.path, grid.drop_vars(repeated)))
    return members_of(datasets), timeless


def _is_grid_file(
    member: JoinMember, members: list[JoinMember], holders: Counter[str], with_latlon: int
) -> bool:
    """`holders` counts the files that have each data variable, and `with_latlon` coordinates."""
    is_shared = [holders[name] > 1 for name in member.data_names]
    if not member.latlon_names or (is_shared and all(is_shared)):
        return False
    dataset = member.dataset
    if any(dataset.sizes[dim] != 1 for dim in _time_dims(dataset)):
        return False
    if not is_shared or not (dates := _dates(dataset)):
        return True
    # With a real date it may be data of one moment, unless it alone can give the others a grid.
    others = (other.dataset.variables for other in members if other is not member)
    is_of_their_time = all(
        name in theirs and theirs[name].equals(dataset.variables[name])
        for theirs in others
        for name in dates
    )
    return with_latlon == 1 and not any(is_shared) and not is_of_their_time


def _time_dims(dataset: xr.Dataset) -> list[str]:
    variables = dataset.variables
    return [
        dim
        for dim in map(str, dataset.sizes)
        if is_named_as_time(dim)
        or (dim in variables and coordinate_kind(dim, variables[dim]) == "time")
    ]


def _dates(dataset: xr.Dataset) -> list[str]:
    """The variables that date a file. WRF's 0000-00-00, and NEMO's step 0 or 1, do not."""
    variables = dataset.variables
    names = [
        str(name)
        for name, variable in variables.items()
        if variable.size == 1 and is_numeric(variable) and TimeUnits.of(variable)
    ]
    steps = (dim for dim in _time_dims(dataset) if dim in variables and is_numeric(variables[dim]))
    names += [dim for dim in steps if coordinate_values(variables[dim])[0] > 1]
    for name in filter(None, (dates_along(dataset, dim, None) for dim in _time_dims(dataset))):
        if is_text(variables[name]) and not texts_of(variables[name])[0].startswith("0000-00"):
            names.append(name)
    return names


def _without_time(dataset: xr.Dataset) -> xr.Dataset:
    """A grid file without its time dimensions, and without the variables that label them."""
    dims = _time_dims(dataset)
    labels = [
        name
        for name, variable in dataset.variables.items()
        if set(variable.dims) & set(dims)
        and (name in dims or is_text(variable) or coordinate_kind(name, variable) == "time")
    ]
    result = dataset.drop_vars(labels)
    return result.isel(dict.fromkeys(dims, 0), missing_dims="ignore")


# --- The joined dataset


def joined(datasets: Mapping[Path, xr.Dataset], threads: int | None = None) -> xr.Dataset:
    """The one field of which these are parts. Up to `threads` read its files (None: all cores)."""
    for dataset in datasets.values():
        _give_bounds_their_units(dataset)
    data_files, grid_files = split_off_grid_files(members_of(datasets))
    data_files = with_own_grids(data_files)
    prepared = {member.path: member for member in (*with_time_axis(data_files), *grid_files)}
    members = [prepared[path] for path in datasets]
    require_one_projection(members)
    require_same_levels(members)
    data = {name for member in members for name in member.data_names}
    parts_by_name: dict[str, Parts] = {}
    for member in members:
        for name, variable in member.dataset.variables.items():
            parts_by_name.setdefault(str(name), {})[member.path] = variable
    axes = _joined_axes(members)
    nodes = {axis.name: axis.nodes for axis in axes.values() if axis.nodes is not None}
    terms = {t for v in members[0].dataset.variables.values() for t in formula_terms(v).values()}
    places = {name for member in members for name in member.place_names}
    horizontal = {dim for member in members for dim in member.horizontal_dims}

    variables = {}
    for name, parts in parts_by_name.items():
        if name in nodes:
            variables[name] = nodes[name]
        elif name in data and all(map(is_numeric, parts.values())):
            variables[name] = _joined_data(name, parts, axes, thread_count(threads))
            along = [axes[str(dim)] for dim in variables[name].dims if dim in horizontal]
            require_no_interleaving(name, parts, along)
        elif (metadata := _joined_metadata(name, parts, axes)) is not None:
            variables[name] = metadata
            if not is_numeric(metadata) or not metadata.ndim:
                continue
            if not _is_whole(parts, axes):
                if name in places and _is_repeated_map(parts, axes):
                    require_same_or_moved(name, parts)
            elif name in places or sphere_kind(name, metadata):
                require_same_places(name, parts)
            elif name in terms:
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
        ((commonest, count),) = Counter(nodes.values()).most_common(1)
        if len(parts) / 2 < count < len(parts):
            odd = [path for path in parts if nodes[path] != commonest]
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


def _is_repeated_map(parts: Parts, axes: dict[str, JoinedAxis]) -> bool:
    """Whether every file holds all of a 2-D coordinate, once for each of its own times."""
    return all(
        is_named_as_time(str(dim)) if k < part.ndim - 2 else axes[str(dim)].is_whole(path)
        for path, part in parts.items()
        for k, dim in enumerate(part.dims)
    )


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
