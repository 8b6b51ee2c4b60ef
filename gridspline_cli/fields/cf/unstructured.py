"""Dimensions that are lists, not axes: neighbours in them need not be neighbours anywhere.

They are the cells of unstructured meshes, stations, gathered indices and the rows of ragged arrays.
A spline along one would mix unrelated places, so they are found here, to be refused.
"""

from collections.abc import Iterator
from math import isqrt

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.mesh.topology import places_of
from gridspline_cli.errors import listing
from gridspline_cli.fields.cf.attributes import grid_mappings, linked, text_attribute
from gridspline_cli.fields.cf.coordinates import (
    HORIZONTAL,
    coordinate_kind,
    kind_from_name,
    sphere_kind,
)
from gridspline_cli.fields.cf.models import MESH_DIMS
from gridspline_cli.fields.cf.packing import coordinate_values, degrees_of
from gridspline_cli.fields.cf.units import measure_of, units_of

_MESH = (
    "the grid is unstructured ({why}), so {dim} is a list of places, not an axis; "
    "remap it with CDO (cdo remapdis) or UXarray"
)
_GATHERED = (
    "{dim} is a list of gathered indices into {why}, not an axis; expand it with cf-python or cfdm"
)
_RAGGED = (
    "{dim} is a list in a ragged array of stations, profiles or tracks ({why}), not an axis; "
    "expand it with cf-python or cfdm"
)
_GRID_TYPE_KEYS = ("CDI_grid_type", "grid_type", "GRIB_gridType")
_MESH_TYPES = ("unstructured", "reduced", "healpix", "gme")
#: A list is told from a path by its first places, so that a large one is not read whole.
_FIRST_PLACES = 1 << 14
#: About this many lines of 2-D coordinates show whether they are elements.
_SAMPLED_LINES = 64


def list_dims(dataset: xr.Dataset) -> dict[str, str]:
    """Each dimension that is a list, with a refusal that says why and what tool takes it."""
    found: dict[str, str] = {}
    lists = list(_declared_lists(dataset))
    lists += _marked_lists(dataset, {dim for dim, _, _ in lists})
    lists += _lists_of_places(dataset, {dim for dim, _, _ in lists})
    for dim, form, why in lists:
        if dataset.sizes.get(dim, 0) > 1:
            found.setdefault(dim, form.format(dim=dim, why=why))
    return found


def _declared_lists(dataset: xr.Dataset) -> Iterator[tuple[str, str, str]]:
    """The lists that attributes or names mark, each with the form and the reason of its refusal."""
    for dim in map(str, dataset.sizes):
        if dim.lower() in MESH_DIMS and not _is_measured(dataset, dim):
            yield dim, _MESH, f"its dimension is {dim}"
    for name, variable in dataset.variables.items():
        attrs, dims = variable.attrs, list(map(str, variable.dims))
        if "compress" in attrs and dims == [name]:
            yield dims[0], _GATHERED, listing(linked(variable, ["compress"]))
        for key in ("sample_dimension", "instance_dimension"):
            if key in attrs:
                for dim in (*dims, text_attribute(variable, key)):
                    yield dim, _RAGGED, f"see {name}"
        if text_attribute(variable, "cf_role") == "mesh_topology":
            parts = [key for key in attrs if key.endswith(("_coordinates", "_connectivity"))]
            for part in set(linked(variable, parts)) & set(dataset.variables):
                for dim in map(str, dataset.variables[part].dims):
                    yield dim, _MESH, f"UGRID's {name}"


def _marked_lists(dataset: xr.Dataset, known: set[str]) -> Iterator[tuple[str, str, str]]:
    """The lists of variables that are marked as on a mesh, and have none of the `known` lists."""
    marks = {v.dims: why for v in dataset.variables.values() if (why := _mesh_mark(dataset, v))}
    for dims, why in marks.items():
        if known.isdisjoint(dims) and (dim := _place_dim(dataset, list(map(str, dims)))):
            yield dim, _MESH, why


def _mesh_mark(dataset: xr.Dataset, variable: xr.Variable) -> str | None:
    """What says that a data variable lies on a mesh, if anything does."""
    attrs = variable.attrs
    if "mesh" in attrs and "location" in attrs:
        return f"UGRID's {attrs['mesh']}"
    for key in _GRID_TYPE_KEYS:
        if key in attrs and any(word in str(attrs[key]).lower() for word in _MESH_TYPES):
            return f"{key} is {attrs[key]}"
    for mapping in set(grid_mappings(variable)) & set(dataset.variables):
        if text_attribute(dataset.variables[mapping], "grid_mapping_name").lower() == "healpix":
            return "HEALPix"
    return None


def _place_dim(dataset: xr.Dataset, dims: list[str]) -> str | None:
    """Which dimension of a variable that is marked as on a mesh holds its places.

    None, if the variable has a grid: tools that remap a field often leave the mark on it.
    """
    for name, variable in dataset.variables.items():
        if variable.ndim and set(variable.dims) <= set(dims):
            kind = coordinate_kind(name, variable)
            if kind in HORIZONTAL and (variable.ndim > 1 or variable.dims == (name,)):
                return None
    if any(kind_from_name(dim) in HORIZONTAL for dim in dims):
        return None
    lists = [dim for dim in dims if not _is_measured(dataset, dim)]
    located = [dim for dim in lists if _places_along(dataset, dim)]
    # A level's number is an index too, but there are far fewer levels than places.
    return max(located or lists, key=dataset.sizes.__getitem__, default=None)


def _lists_of_places(dataset: xr.Dataset, known: set[str]) -> Iterator[tuple[str, str, str]]:
    """The dimensions along which both horizontal coordinates run, other than along a path."""
    for dim in map(str, dataset.sizes):
        pair = None if dim in known or dataset.sizes[dim] < 2 else _places_along(dataset, dim)
        if pair and not _is_measured(dataset, dim) and not _is_path(dataset, *pair):
            yield dim, _MESH, listing(pair)


def _places_along(dataset: xr.Dataset, dim: str) -> tuple[str, str] | None:
    """The latitude and longitude, or else the y and x, that vary along this dimension alone."""
    names = {
        sphere_kind(name, variable) or coordinate_kind(name, variable): str(name)
        for name, variable in reversed(dict(dataset.variables).items())
        if dim in variable.dims and variable.size == variable.sizes[dim]
        if variable.dtype.kind in "iuf"
    }
    if "lat" in names and "lon" in names:
        return names["lat"], names["lon"]
    return (names["y"], names["x"]) if "y" in names and "x" in names else None


def _is_measured(dataset: xr.Dataset, dim: str) -> bool:
    """Whether a dimension's coordinate is a quantity, such as time or distance, not a count."""
    variable = dataset.variables.get(dim)
    if variable is None or variable.dims != (dim,):
        return kind_from_name(dim) == "time"
    if coordinate_kind(dim, variable) or measure_of(units_of(variable)):
        return True
    if variable.dtype.kind == "f":
        return bool(np.any(np.nan_to_num(variable[:_FIRST_PLACES].values) % 1))
    return variable.dtype.kind == "m" or "positive" in variable.attrs


def _is_path(dataset: xr.Dataset, *pair: str) -> bool:
    """Whether places follow a smooth line, as in a section cut from a curvilinear grid.

    Each step must differ from the last by less than half its length. The rows of a flattened or
    reduced grid fail that where they end, and three places are too few to tell.
    """
    variables = [dataset.variables[name].squeeze() for name in pair]
    for part in (slice(_FIRST_PLACES), slice(None)):
        y, x = (coordinate_values(variable[part]).astype(np.float64) for variable in variables)
        if len(y) < 4 or not (np.isfinite(y).all() and np.isfinite(x).all()):
            return False
        places = np.column_stack([y, x])
        if sphere_kind(pair[0], variables[0]):
            lat, lon = (degrees_of(variable[part]) for variable in variables)
            places = places_of(lat, lon, on_sphere=True).T
        steps, bends = (np.linalg.norm(np.diff(places, k, axis=0), axis=1) for k in (1, 2))
        if not (bends < steps[1:] / 2).all():
            return False
    return True


def holds_elements(first: Array, second: Array, on_sphere: bool) -> bool:
    """Whether each line of 2-D coordinates is one element's p x p nodes, and no line of a grid.

    After every p nodes such a line goes back, and a step aside, to begin the element's next row.
    The overlapping scans of a swath go back too, but not aside.
    """
    for y, x in ((first, second), (first.T, second.T)):
        p = isqrt(y.shape[1])
        if p < 3 or p * p != y.shape[1]:
            continue
        y, x = (a[:: max(len(a) // _SAMPLED_LINES, 1)].astype(np.float64) for a in (y, x))
        rows = np.moveaxis(places_of(y, x, on_sphere), 0, -1).reshape(len(y), p, p, 3)
        along, aside = rows[:, :-1, -1] - rows[:, :-1, 0], rows[:, 1:, 0] - rows[:, :-1, 0]
        length, width = (np.linalg.norm(v, axis=-1) for v in (along, aside))
        is_across = np.linalg.norm(np.cross(along, aside), axis=-1) > length * width / 2
        if np.mean(is_across) > 0.9:
            return True
    return False
