"""What kind each axis is, given that some claim to be more than they are.

A rotated axis may be called "lat", an ocean model may give its rows a nominal latitude beside the
true 2-D one, and plain indices may be marked as projection coordinates. Taken at their word, they
would put every point in the wrong place.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.fields.cf.attributes import grid_mappings, linked, text_attribute
from gridspline_cli.fields.cf.coordinate_kinds import (
    CoordinateKind,
    coordinate_kind,
    kind_from_model_name,
    kind_from_name,
    sphere_kind,
)
from gridspline_cli.fields.cf.longitudes import nearest_turn
from gridspline_cli.fields.cf.packing import coordinate_values, degrees_of
from gridspline_cli.fields.cf.units import measure_of, units_of

#: Two-dimensional coordinates are compared with the axes at about this many nodes along each.
_SAMPLES = 64
#: In steps of the axis, how far a mere copy may stray: two decimals of a quarter-degree grid do
#: by 0.02. Variables that are not named as coordinates may be places observed within each cell.
_STRAY, _STRAY_IF_UNLINKED = 0.05, 1.0


class AxisKinds(NamedTuple):
    """By dimension: what its coordinate says of itself, and what it is."""

    claimed: dict[str, CoordinateKind | None]
    true: dict[str, CoordinateKind | None]
    #: The axes that a latitude or longitude must not name, with the word that does: "rlat" if
    #: it is rotated, "y" if it is in metres, or else "nominal_lat".
    nominal: dict[str, str]


def axis_kinds(
    dataset: xr.Dataset,
    dims: list[str],
    coordinate_names: Mapping[str, str],
    data: list[xr.Variable],
) -> AxisKinds:
    """Judge the `dims` of the variables in `data`, whose nodes are in `coordinate_names`."""
    claimed: dict[str, CoordinateKind | None] = dict.fromkeys(dims)
    true = dict(claimed)
    is_mapped = any(map(grid_mappings, data))
    for dim, name in coordinate_names.items():
        variable = dataset.variables[name]
        claimed[dim] = coordinate_kind(name, variable)
        letter = str(variable.attrs.get("axis", dim)).lower()
        if claimed[dim] is None and is_mapped and letter in ("x", "y"):
            claimed[dim] = "x" if letter == "x" else "y"
        true[dim] = _corrected(dataset, name, claimed[dim], data)
    seeming = {
        dim: kind
        for dim in dims
        for kind in (kind_from_name(dim), kind_from_name(coordinate_names.get(dim)), claimed[dim])
        if kind and kind in ("lat", "lon")
    }
    explained = {dim for dim in seeming if true[dim] in ("rlat", "rlon", "y", "x")}
    unexplained = {dim: kind for dim, kind in seeming.items() if dim not in explained}
    contradicted = _contradicted_dims(dataset, unexplained, coordinate_names)
    nominal = {dim: str(true[dim]) for dim in seeming if dim in explained}
    nominal |= {dim: f"nominal_{seeming[dim]}" for dim in seeming if dim in contradicted}
    return AxisKinds(claimed, true | dict.fromkeys(contradicted), nominal)


def _corrected(
    dataset: xr.Dataset, name: str, claimed: CoordinateKind | None, data: Iterable[xr.Variable]
) -> CoordinateKind | None:
    """The kind of a coordinate variable, once its units and its data's mapping are considered."""
    variable = dataset.variables[name]
    units = units_of(variable)
    if claimed in ("x", "y"):
        return None if units in ("", "1") and _counts(variable) else claimed
    if claimed not in ("lat", "lon"):
        return claimed
    if measure_of(units) == "length":
        return "y" if claimed == "lat" else "x"
    if _is_rotated(dataset, name, data):
        return "rlat" if claimed == "lat" else "rlon"
    return claimed


def _contradicted_dims(
    dataset: xr.Dataset, claims: Mapping[str, CoordinateKind], coordinate_names: Mapping[str, str]
) -> set[str]:
    """Those dimensions that claim "lat" or "lon" but have true 2-D coordinates that differ."""
    named = {*dataset.coords}
    for variable in dataset.variables.values():
        named.update(linked(variable, ["coordinates"]))
    wrong: set[str] = set()
    for name, variable in dataset.variables.items():
        dims = {claims[str(dim)]: str(dim) for dim in variable.dims if dim in claims}
        if len(dims) < 2 or not variable.size or variable.dtype.kind not in "iuf":
            continue
        is_coordinate = kind_from_model_name(name) or "standard_name" in variable.attrs
        if (kind := sphere_kind(name, variable)) and (name in named or is_coordinate):
            dim, size = dims[kind], dataset.sizes[dims[kind]]
            indices = xr.Variable(dim, np.arange(size))
            axis = dataset.variables[coordinate_names[dim]] if dim in coordinate_names else indices
            limit = _STRAY if name in named else _STRAY_IF_UNLINKED
            if _differs(variable, axis, list(dims.values()), kind, limit):
                wrong.update(dims.values())
    return wrong


def _counts(variable: xr.Variable) -> bool:
    """Whether a coordinate only counts its nodes, from 0 or from 1."""
    if variable.dtype.kind not in "iuf" or variable.size < 2:
        return False
    first, last = coordinate_values(variable[:: variable.size - 1])
    return first in (0, 1) and last == first + variable.size - 1


def _is_rotated(dataset: xr.Dataset, name: str, data: Iterable[xr.Variable]) -> bool:
    """Whether an axis that looks like a latitude or longitude is measured about a moved pole."""
    axis = dataset.variables[name]
    if "rotated" in text_attribute(axis, "long_name").lower():
        return True
    if text_attribute(axis, "standard_name") in ("latitude", "longitude"):
        return False  # tools that remap a field often leave its old mapping behind
    return any(
        text_attribute(dataset.variables[mapping], "grid_mapping_name").startswith("rotated_lat")
        for variable in data
        if axis.dims[0] in variable.dims
        for mapping, coordinates in grid_mappings(variable).items()
        if mapping in dataset.variables and (name in coordinates or not coordinates)
    )


def _differs(
    true: xr.Variable, axis: xr.Variable, dims: list[str], kind: CoordinateKind, limit: float
) -> bool:
    """Whether a 2-D coordinate strays from a 1-D axis by more than `limit` of its step."""
    if axis.dtype.kind not in "iuf":
        return True
    picks = {
        dim: slice(None, None, max((size - 1) // _SAMPLES, 1)) if dim in dims else 0
        for dim, size in true.sizes.items()
    }
    dim, sample = axis.dims[0], true.isel(picks)
    values, nodes = degrees_of(sample.transpose(..., dim)), degrees_of(axis)
    step = np.median(np.abs(np.diff(nodes))) if len(nodes) > 1 else 1
    known = np.abs(values) <= (90 if kind == "lat" else 720)  # the rest are fill values
    offsets = np.where(known, values, np.nan) - nodes[picks[dim]]
    offsets = nearest_turn(offsets, 0) if kind == "lon" else offsets
    return bool((np.abs(offsets) > limit * step).any())
