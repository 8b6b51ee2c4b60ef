"""For ``gridspline info``: a field's variables, axes, grid and levels, as they are understood."""

from typing import Any

import numpy as np

from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.cf.packing import Packing, is_category
from gridspline_cli.fields.cf.roles import is_numeric
from gridspline_cli.fields.cf.units import units_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation, Georeference
from gridspline_cli.fields.geolocation.stored import MeshLocator, StoredPair
from gridspline_cli.fields.vertical.levels import Levels
from gridspline_cli.planning.blocks import chunk_shape


def described(grid: Grid) -> dict[str, Any]:
    """What ``info`` shows, in JSON's types.

    A fault in an axis or a grid is part of the report, under "problem", since this is the command
    by which a user finds out why another has failed.
    """
    names, geolocation = grid.names, Geolocation(grid)
    geolocation.check_crs()
    axes = [_axis(grid, dim) for dim in names.dims]
    grids = [_grid_facts(geolocation, found) for found in geolocation.georeferences()]
    kind = _grid_kind(names, grids)
    offered = Levels(grid.dataset).offered
    levels = {names.name_of(dim): offered[dim] for dim in names.dims if dim in offered}
    queries = [
        names.nominal.get(dim, axis["name"])
        for dim, axis in zip(names.dims, axes, strict=True)
        if "problem" not in axis or names.is_labelled(dim)
    ]
    queries += names.date_names.values()
    if kind == "unstructured":
        queries = [name for name in queries if name not in map(names.name_of, names.horizontal)]
    if any(found["extent"] for found in grids):
        queries += geolocation.names
    queries += [name for found in levels.values() for name in found]
    return {
        "variables": [_variable(grid, name) for name in names.data],
        "axes": axes,
        "curvilinear": names.auxiliary_latlon,
        "grid_kind": kind,
        "grids": grids,
        "levels": levels,
        "queries": list(dict.fromkeys(queries)),
    }


def _variable(grid: Grid, name: str) -> dict[str, Any]:
    variable = grid.dataset.variables[name]
    kind, chunks = "text", chunk_shape(variable)
    if is_numeric(variable):
        packing = Packing.of(variable)
        is_packed = packing.scale is not None or packing.offset is not None
        kind = "category" if is_category(variable) else "packed" if is_packed else "plain"
    long_name = variable.attrs.get("long_name", variable.attrs.get("standard_name", ""))
    return {
        "name": name,
        "axes": [grid.names.name_of(str(dim)) for dim in variable.dims],
        "shape": list(variable.shape),
        "dtype": variable.dtype.name,
        "kind": kind,
        "chunks": chunks if max(chunks, default=1) > 1 else None,
        "units": units_of(variable) or None,
        "long_name": str(long_name) or None,
    }


def _axis(grid: Grid, dim: str) -> dict[str, Any]:
    known = {
        "name": grid.names.name_of(dim),
        "size": grid.dataset.sizes[dim],
        "meaning": grid.names.kinds[dim],
        "indices": grid.is_indexed(dim),
    }
    try:
        c = grid.coordinate(dim)
    except DataError as error:
        return known | {"problem": str(error)}
    axis, ends = c.axis, c.ends
    first, last = c.texts(ends) if c.time_units else map(float, c.texts(ends))
    widths = np.array([axis.step]) if axis.knots is None else np.diff(axis.knots)
    return known | {
        "first": first,
        "last": last,
        "units": c.units or None,
        "even": axis.knots is None,
        "step": axis.step if axis.knots is None and axis.size > 1 else None,
        "least_step": float(widths.min()) if axis.size > 1 else None,
        "greatest_step": float(widths.max()) if axis.size > 1 else None,
        "direction": "descending" if c.descends else "ascending",
        "reordered": not isinstance(c.order, range),
        "period": axis.period,
        "calendar": c.time_units.calendar if c.time_units else None,
    }


# --- The horizontal grid: its kind, and where it lies


def _grid_kind(lookup: AxisLookup, grids: list[dict[str, Any]]) -> str:
    """One word for the horizontal grid, given the `_grid_facts` of its georeferences."""
    if grids:
        return str(grids[0]["kind"])
    if lookup.has_true_axes:
        return "rectilinear"
    if lookup.lists or any(lookup.dataset.variables[n].ndim == 1 for n in lookup.auxiliary_latlon):
        return "unstructured"
    return "curvilinear" if lookup.auxiliary_latlon else "rectilinear"


def _grid_facts(geolocation: Geolocation, georeference: Georeference) -> dict[str, Any]:
    """One grid of true places, in JSON's types. A staggered field has several.

    If its places cannot be found, "problem" says why, and "extent" is None.
    """
    lookup = geolocation.grid.names
    if isinstance(georeference, StoredPair):
        stored, mapping = list(georeference.variables), geolocation.mapping_beside(georeference)
    else:
        stored, mapping = [], georeference
    kind = "projected" if mapping else "curvilinear"
    if mapping and "rlon" in (lookup.kinds[dim] for dim in mapping.dims):
        kind = "rotated"
    facts: dict[str, Any] = {
        "kind": kind,
        "axes": [lookup.name_of(dim) for dim in georeference.dims],
        "stored": stored,
        "grid_mapping": mapping and mapping.name,
        "extent": None,
        "periodic": False,
        "fold": False,
        "problem": None,
    }
    try:
        locator = geolocation.locator_of(georeference)
        facts["extent"] = dict(zip(locator.names, map(list, locator.extent), strict=True))
    except DataError as error:
        return facts | {"problem": str(error)}
    facts["periodic"] = any(c.axis.period for c in locator.coordinates.values())
    if isinstance(locator, MeshLocator):
        return facts | {"fold": locator.mesh.has_fold}
    return facts | {"kind": locator.kind, "stored": []}
