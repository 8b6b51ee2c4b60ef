"""Finding the projection that a dataset declares, without yet interpreting it."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.fields.axes.lookup import AxisLookup, as_y_x, axis_letter
from gridspline_cli.fields.cf.attributes import grid_mappings

#: The attributes that hold a projection as text. WKT says most, so it is trusted most.
WKT_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string", "_crs", "proj:wkt2")
PROJ_KEYS = (
    *("proj4", "proj4text", "proj4_params", "proj4_string", "proj4string", "proj_params"),
    *("pyproj_srs", "crs", "projection", "epsg_code", "srid", "proj:code"),
)
_DEFINITION = re.compile(r"\+proj=|\+init=|EPSG:|^\s*[A-Z_]+\[", re.IGNORECASE)


@dataclass(frozen=True)
class GridMapping:
    """A projection as it was declared, and the grid's (y, x) dimensions that it applies to."""

    dims: tuple[str, str]
    #: The variable that declares it, if one does.
    name: str | None
    #: What declares it: that variable's attributes, or others that hold a projection as text.
    attrs: Mapping[str, Any] = field(compare=False, default_factory=dict)
    #: What ``--crs`` gave instead.
    given: Any = field(compare=False, default=None)

    @property
    def texts(self) -> list[str]:
        """The definitions as text among its attributes."""
        return declared_texts(self.attrs, WKT_KEYS + PROJ_KEYS)

    def variable(self) -> xr.Variable:
        """What declares it in a result. It holds a number, as every format can."""
        return xr.Variable((), np.int32(0), dict(self.attrs))

    def is_declared_as(self, other: "GridMapping") -> bool:
        """Whether both are declared by the very same attributes, apart from their pixels' sizes."""
        keys = {*self.attrs, *other.attrs} - {"GeoTransform"}
        same = (np.array_equal(self.attrs.get(key, ()), other.attrs.get(key, ())) for key in keys)
        return self.given is None and other.given is None and all(same)


def declared_texts(attrs: Mapping[str, Any], keys: tuple[str, ...]) -> list[str]:
    """The values of those of these attributes, in any case, that define a projection."""
    by_key = {str(key).lower(): value for key, value in attrs.items()}
    if "_crs" in by_key:
        by_key["_crs"] = _gdal_zarr_text(by_key["_crs"])
    texts = (by_key.get(key) for key in keys)
    return [text for text in texts if isinstance(text, str) and _DEFINITION.search(text)]


def _gdal_zarr_text(value: Any) -> Any:
    """The definition in ``_CRS``, which GDAL writes to Zarr as an object of several forms."""
    with suppress(TypeError, ValueError):
        value = json.loads(value)
    if not isinstance(value, Mapping):
        return value
    code = re.search(r"/EPSG/\w+/([0-9]+)$", str(value.get("url")))
    return value.get("wkt") or (code and f"EPSG:{code[1]}")


def is_mapping(variable: xr.Variable) -> bool:
    """Whether a variable is there to declare a projection."""
    declares = "grid_mapping_name" in variable.attrs or declared_texts(
        variable.attrs, WKT_KEYS + PROJ_KEYS
    )
    return variable.size <= 1 and bool(declares)


def grid_mapping(lookup: AxisLookup, variable: xr.Variable, crs: Any) -> GridMapping | None:
    """The projection of a variable's axes; None if it has none, or they are degrees or a list.

    `crs`, from ``--crs``, outranks all that the dataset declares.
    """
    is_certain = crs is not None or _linked_mapping(lookup, variable) is not None
    dims = _projected_dims(lookup, variable, is_certain)
    return dims and declared_mapping(lookup, variable, dims, crs)


def declared_mapping(
    lookup: AxisLookup, variable: xr.Variable, dims: tuple[str, str], crs: Any
) -> GridMapping | None:
    """The system that `crs` or the dataset declares for a variable, whatever its (y, x) are."""
    dataset, name = lookup.dataset, _linked_mapping(lookup, variable)
    if crs is not None:
        return GridMapping(dims, None, given=crs)
    if name is None:
        found = [str(n) for n, v in dataset.variables.items() if is_mapping(v)]
        name = found[0] if len(found) == 1 else None
    if name is not None:
        return GridMapping(dims, name, dataset.variables[name].attrs)
    for attrs in (variable.attrs, dataset.attrs):
        if declared_texts(attrs, WKT_KEYS + PROJ_KEYS):
            return GridMapping(dims, None, attrs)
    return None


def _linked_mapping(lookup: AxisLookup, variable: xr.Variable) -> str | None:
    """The mapping that a variable names. Of CF's ``osgb: x y wgs: lat lon``, that of its axes."""
    variables = lookup.dataset.variables
    axes = {lookup.name_of(str(dim)) for dim in variable.dims}
    names = [name for name, of in grid_mappings(variable).items() if not of or axes & set(of)]
    return next((name for name in names if name in variables and is_mapping(variables[name])), None)


def _projected_dims(
    lookup: AxisLookup, variable: xr.Variable, is_certain: bool
) -> tuple[str, str] | None:
    """A variable's (y, x). If it `is_certain` to be projected, the last two may serve."""
    dims = list(map(str, variable.dims))
    if any(lookup.kinds.get(dim) in ("lat", "lon") or dim in lookup.lists for dim in dims):
        return None
    ys, xs = ([dim for dim in dims if axis_letter(lookup, dim) == letter] for letter in "yx")
    if ys and xs:
        return ys[-1], xs[-1]
    # The last two of a variable that lacks one of the grid's axes are something else.
    grid_dims = [d for d in lookup.dims if not lookup.is_time(d)][-2:]
    has_letters = {"x", "y"} <= {axis_letter(lookup, dim) for dim in lookup.dims}
    if is_certain and not has_letters and len(grid_dims) == 2 and set(grid_dims) <= set(dims):
        return as_y_x(lookup, grid_dims)
    return None
