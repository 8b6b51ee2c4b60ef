"""The attributes that still hold for a result."""

import re
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.attributes import LINKS, LOOSE_LINKS, attribute
from gridspline_cli.fields.cf.packing import STORAGE

_RANGES = ("actual_range", "unpacked_valid_range", "data_min", "data_max", "vmin", "vmax")
_PRECISION = ("least_significant_digit", "precision", "_ChunkSizes", "_Netcdf4Dimid")
#: CF wants these in the type of their variable, which Zarr's JSON does not keep.
_OF_OWN_TYPE = {
    "flag_values",
    "flag_masks",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
}
#: Attributes that describe the old grid.
_GEOMETRY = re.compile(
    r"node_offset|GeoTransform|CDI_grid_(type|num_LPE)|point_spacing|modulo|"
    r"GRIB_(N[xy]?|numberOfPoints|[ij]DirectionIncrementInDegrees|\w+GridPointInDegrees)"
)
_EXTENT = {
    "lat": r"geospatial_(lat_(min|max|resolution)|bounds)|spatial_resolution",
    "lon": r"geospatial_(lon_(min|max|resolution)|bounds)|spatial_resolution",
    "time": r"time_coverage_\w+",
}


def fresh_attributes(variable: xr.Variable) -> dict[str, Any]:
    """A variable's attributes, without those about how it was stored or what range it had."""
    stale = (*STORAGE, *_RANGES, *_PRECISION)
    return {
        k: v for k, v in variable.attrs.items() if k not in stale and not _GEOMETRY.fullmatch(k)
    }


def fresh_encoding(variable: xr.Variable) -> dict[str, Any]:
    """The attributes that xarray has moved to a variable's encoding, and that still hold."""
    keys = (*LINKS, *LOOSE_LINKS, "units", "calendar")
    return {key: variable.encoding[key] for key in keys if key in variable.encoding}


def coordinate_variable(
    dataset: xr.Dataset, coordinate: Coordinate, dim: str, numbers: Array
) -> xr.Variable:
    """New places along an axis, described as its old nodes were."""
    old = dataset.variables.get(coordinate.name, xr.Variable((), 0))
    values = coordinate.as_stored(numbers)
    encoding = {**fresh_encoding(old), "_FillValue": None}
    if values.dtype.kind in "MO" and "units" in encoding:
        encoding["dtype"] = np.dtype(np.float64)  # the old units may not count the new dates
    return xr.Variable(dim, values, fresh_attributes(old), encoding)


def assembled(
    dataset: xr.Dataset, variables: dict[str, xr.Variable], coords: Collection[str]
) -> xr.Dataset:
    """A result that holds these variables, and names no other."""
    variables = {name: variable.copy(deep=False) for name, variable in variables.items()}
    gone = set(dataset.variables) - set(variables)
    for variable in variables.values():
        for store in (variable.attrs, variable.encoding):
            for key in {*LINKS, *LOOSE_LINKS} & set(store):
                if not (kept := _existing(str(store[key] or ""), key, variables, gone)):
                    del store[key]
                else:
                    store[key] = kept
    result = xr.Dataset(variables, attrs=dict(dataset.attrs))
    result = result.set_coords([name for name in coords if name in variables])
    if "coordinates" in result.attrs:
        result.attrs["coordinates"] = _existing(result.attrs["coordinates"], "", variables, gone)
    unlimited = set(dataset.encoding.get("unlimited_dims", ())) & set(result.dims)
    result.encoding = {"unlimited_dims": unlimited}
    return result


def drop_old_geometry(result: xr.Dataset, changed: Collection[Coordinate]) -> None:
    """Remove the attributes that gave the extent or the spacing of axes that have changed."""
    patterns = [_GEOMETRY.pattern, *(_EXTENT[c.kind] for c in changed if c.kind in _EXTENT)]
    result.attrs = {
        k: v for k, v in result.attrs.items() if not re.fullmatch("|".join(patterns), k)
    }
    if any(c.kind != "time" for c in changed):
        for variable in result.variables.values():
            variable.attrs.pop("GeoTransform", None)


def written_attributes(variable: xr.Variable) -> dict[str, Any]:
    """The attributes that a file is to have, but for the fill value, which formats keep apart."""
    attrs = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
    for key in _OF_OWN_TYPE & set(attrs) if variable.dtype.kind in "iu" else ():
        numbers = np.asarray(attrs[key])
        if numbers.dtype.kind in "iu" and np.array_equal(numbers.astype(variable.dtype), numbers):
            attrs[key] = numbers.astype(variable.dtype)
    if "coordinates" in variable.encoding:
        attrs.setdefault("coordinates", variable.encoding["coordinates"])
    return attrs


def fill_value(variable: xr.Variable) -> Any:
    """A variable's fill value, if it has one that its type can hold."""
    fill, kind = attribute(variable, "_FillValue"), variable.dtype.kind
    if fill is None or kind not in "iuf" or (kind != "f" and not np.isfinite(fill)):
        return None
    return np.asarray(fill).astype(variable.dtype)[()]


def add_history(result: xr.Dataset, command: str) -> None:
    """Put a command at the top of the history."""
    entry = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command}"
    older = [str(line) for line in np.ravel(result.attrs.get("history", ())) if str(line).strip()]
    result.attrs["history"] = "\n".join([entry, *older])


def _existing(text: str, key: str, variables: Collection[str], gone: set[Any]) -> str:
    """A list of names, or of ``term: name`` pairs, without the names that are gone."""
    if key == "grid_mapping":
        return text if text.split(":")[0].strip() in variables else ""
    if key == "cell_measures":  # CF lets these live in another file
        return text if gone.isdisjoint(text.split()) else ""
    if key == "formula_terms":
        return text if all(name in variables for name in re.findall(r":\s*(\S+)", text)) else ""
    return " ".join(name for name in text.split() if name in variables)
