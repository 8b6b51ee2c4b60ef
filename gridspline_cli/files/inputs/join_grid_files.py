"""Files that describe the grid of the others: WRF's geo_em, NEMO's mesh_mask, a ROMS grid.

Such a file has 2-D latitudes and longitudes, and no times. Its model may still write it with a
time axis of one node, which must not be joined to the data's.
"""

import re
from collections import Counter

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.axes.other_dates import dates_along
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind
from gridspline_cli.fields.cf.longitudes import nearest_turn
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.variable_roles import is_numeric, is_text, texts_of
from gridspline_cli.fields.notes import note
from gridspline_cli.files.inputs.join_members import JoinMember, Parts, member_of, members_of

#: Two files' coordinates agree to this many degrees, which is a few roundings of float32.
_SAME_DEGREES = 1e-4
#: What NEMO and ROMS write for the coordinates of nodes that they did not compute.
_PLACEHOLDERS = (0, -1)
#: This much of one row is enough to tell two grids apart.
_COMPARED_NODES = 4096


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


def require_same_places(name: str, parts: Parts) -> None:
    """Refuse files that give other values of a latitude or longitude. The middle row tells."""
    (first_path, first), *others = parts.items()
    expected = _middle_row(first) if others else np.empty(0)
    for path, part in others:
        row = _middle_row(part.transpose(..., *first.dims[-2:], missing_dims="ignore"))
        # A NaN, where either has no place, is no difference. Nor is a whole turn.
        if (
            len(row) != len(expected)
            or (abs(nearest_turn(row - expected, 0)) > _SAME_DEGREES).any()
        ):
            raise DataError(f"{first_path} and {path} are on different grids: {name} differs")


def _middle_row(variable: xr.Variable) -> Array:
    middle = tuple(size // 2 for size in variable.shape[:-1])
    row = coordinate_values(variable[(*middle, slice(_COMPARED_NODES))]).astype(float)
    return np.where(np.isin(row, _PLACEHOLDERS) | np.isinf(row), np.nan, row)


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
        if re.fullmatch(r"t|(.+_)?time(_.+)?", dim.lower())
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
