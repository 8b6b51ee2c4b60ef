"""The files of a join, each with the roles of its variables."""

import pickle
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.coordinate_kinds import sphere_kind
from gridspline_cli.fields.cf.units import split_since
from gridspline_cli.fields.cf.variable_roles import is_numeric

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
    return JoinMember(path, dataset, data, dims, lookup.coordinate_names, latlon)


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
