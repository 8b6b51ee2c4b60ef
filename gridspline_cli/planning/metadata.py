"""The attributes of a result: which of its source's still hold, and how they are written.

A result loses the attributes that describe the old grid's extent, spacing or projection, those that
describe how values were stored, and links to variables that it lacks. A result at points is marked
as one of CF's discrete sampling geometries.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.attributes import (
    LINKS,
    LOOSE_LINKS,
    attribute,
    bounds_of,
    cell_measures,
    grid_mappings,
    linked,
    text_attribute,
    with_new_names,
)
from gridspline_cli.fields.cf.coordinates import (
    HORIZONTAL,
    coordinate_kind,
    is_vertical_coordinate,
    sphere_kind,
)
from gridspline_cli.fields.cf.models import LEVEL_PREFIXES, NCAR_TERM_KEYS, WRF_HORIZONTAL
from gridspline_cli.fields.cf.packing import (
    FLAG_ATTRIBUTES,
    STORAGE,
    declare_given_fills,
    missing_flags,
)
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH, units_of

# --- Attributes that describe the old grid

#: Of one variable or axis: how many nodes it has, and where. No result keeps these.
NODE_ATTRIBUTES = re.compile(
    r"node_offset|GeoTransform|CDI_grid_(type|num_LPE)|point_spacing|modulo|"
    r"GRIB_(N[xy]?|numberOfPoints|[ij]DirectionIncrementInDegrees|\w+GridPointInDegrees)"
)
#: The attributes that give the grid's extent or spacing, by the *aspect* of it that they describe.
_EXTENTS = {
    "lat": r"geospatial_lat_(min|max|resolution)|(north|south)ernmost_(latitude|northing)|"
    r"lat(itude)?_(step|resolution|min|max)|sw_point_latitude|number_of_lines",
    "lon": r"geospatial_lon_(min|max|resolution)|(east|west)ernmost_(longitude|easting)|"
    r"lon(gitude)?_(step|resolution|min|max)|sw_point_longitude|number_of_columns",
    "horizontal": r"geospatial_(bounds|[xy]_\w+)|(spatial|nominal|grid)_resolution|grid|grid_label|"
    r"grid_boundary_\w+|parent_grid_cell_\w+|D[XY]|(WEST-EAST|SOUTH-NORTH)_\w+|corner_l(at|on)s|"
    r"[IJ]_PARENT_\w+|PARENT_GRID_RATIO|GRIB_D[xy]InMetres|GRIB_[ij]Scans\w+|"
    r"DOMAIN_(size|position|halo|dimensions)\w+|n[ij]|[ij]begin|"
    r"map_file|remap_\w+|number_of_grid_\w+|grid_file_uri|uuidOfHGrid",
    "vertical": r"geospatial_vertical_(min|max|resolution)|BOTTOM-TOP_\w+|GRIB_NV|GRIB_pv",
    "time": r"time_coverage_\w+|temporal_resolution|frequency|delta_t",
}
#: What tells the kind of grid and its projection, and so holds until the grid is replaced.
_PROJECTION = (
    r"MAP_PROJ\w*|(MOAD_)?CEN_L(AT|ON)|TRUELAT[12]|STAND_LON|POLE_L(AT|ON)|GRIDTYPE|stagger|"
    r"GRIB_(grid\w+|La(D|tin\d)\w*|LoV\w*|\w+OfSouthernPole\w*|angleOfRotation\w*|orientation\w+|"
    r"jPointsAreConsecutive)|grid_type|map_projection|proj4(text|string|_params)?|"
    r"esri_pe_string|pyproj_srs|_CRS|proj:\w+|(GDAL_)?AREA_OR_POINT"
)
_MAPPING_KEYS = ("grid_mapping_name", "crs_wkt", "spatial_ref")
#: CF's feature types, by whether each point has a series of times and a column of levels.
_FEATURE_TYPES = {
    (): ("point", "Point"),
    ("time",): ("timeSeries", "Station"),
    ("vertical",): ("profile", "Profile"),
    ("time", "vertical"): ("timeSeriesProfile", "Station"),
}


def drop_old_geometry(
    result: xr.Dataset, changed: Collection[Coordinate], replaced: bool = False
) -> None:
    """Remove, in place, the attributes that gave the extent or the spacing of `changed` axes.

    If the horizontal grid was `replaced` by one of another kind, its projection goes too.
    """
    aspects = {aspect for c in changed for aspect in _aspects(result, c)}
    if replaced:
        aspects |= {"lat", "lon", "horizontal"}
    _drop_stale(result, aspects, replaced)


def as_point_file(result: xr.Dataset, point_dim: str) -> None:
    """Mark a result at points, in place, as one of CF's discrete sampling geometries, if it is one.

    It is if the points have a horizontal place, and nothing but time and levels is carried.
    """
    at_points = {
        name: _aspect(name, variable)
        for name, variable in result.coords.variables.items()
        if variable.dims == (point_dim,)
    }
    aspects = set(at_points.values())
    is_placed = list(at_points.values()).count("horizontal") > 1
    _drop_stale(result, aspects | ({"lat", "lon"} if "horizontal" in aspects else set()), is_placed)
    for key in ("featureType", "cdm_data_type"):
        result.attrs.pop(key, None)
    fields = [v for v in result.data_vars.variables.values() if point_dim in v.dims]
    carried = {dim for variable in fields for dim in variable.dims} - {point_dim}
    others = tuple(sorted(_dim_aspect(result, dim) for dim in carried))
    if not is_placed or others not in _FEATURE_TYPES:
        return
    result.attrs["featureType"], result.attrs["cdm_data_type"] = _FEATURE_TYPES[others]
    for name in at_points:
        variable = result.variables[name]
        if (kind := sphere_kind(name, variable)) and not units_of(variable):
            variable.attrs["units"] = DEGREES_NORTH if kind == "lat" else DEGREES_EAST
    conventions = str(result.attrs.get("Conventions", ""))
    if not re.search(r"CF-1\.([6-9]|\d\d)", conventions):  # feature types came with 1.6
        rest = re.sub(r"CF-[\d.]+|COARDS|None", "", conventions).strip(" ,/")
        result.attrs["Conventions"] = f"CF-1.8 {rest}".strip()


def _drop_stale(result: xr.Dataset, aspects: set[str], replaced: bool) -> None:
    """Remove the `_EXTENTS` of these aspects and, if the grid is `replaced`, its projection."""
    patterns = [_EXTENTS[aspect] for aspect in aspects if aspect in _EXTENTS]
    stale = re.compile("|".join([*patterns, _PROJECTION] if replaced else patterns), re.I)
    result.attrs = {
        key: value
        for key, value in result.attrs.items()
        if not (stale.fullmatch(str(key)) or NODE_ATTRIBUTES.fullmatch(str(key)))
    }
    for variable in result.variables.values():
        is_mapping = not variable.ndim and not set(variable.attrs).isdisjoint(_MAPPING_KEYS)
        for key in [key for key in variable.attrs if stale.fullmatch(str(key))]:
            # A mapping that is kept needs its projection, and a wave's frequency is no axis' step.
            if key != "frequency" and not (is_mapping and re.fullmatch(_PROJECTION, key, re.I)):
                del variable.attrs[key]
        if "vertical" in aspects and text_attribute(variable, "stagger") == "Z":
            variable.attrs["stagger"] = ""
        if aspects - {"time"}:
            variable.attrs.pop("GeoTransform", None)
            _drop_outer_measures(result, variable, "horizontal" in aspects)
    if "external_variables" in result.attrs:
        used = {n for v in result.variables.values() for n in linked(v, ["cell_measures"])}
        names = [
            name for name in str(result.attrs.pop("external_variables")).split() if name in used
        ]
        result.attrs |= {"external_variables": " ".join(names)} if names else {}


def _drop_outer_measures(result: xr.Dataset, variable: xr.Variable, areas_too: bool) -> None:
    """Unlink the areas and volumes that another file holds for the old cells."""
    kept = [
        f"{measure}: {name}"
        for measure, name in cell_measures(variable).items()
        if name in result.variables or (measure == "area" and not areas_too)
    ]
    for store in (variable.attrs, variable.encoding):
        if store.pop("cell_measures", None) and kept:
            store["cell_measures"] = " ".join(kept)


def _aspects(result: xr.Dataset, c: Coordinate) -> set[str]:
    """The keys of `_EXTENTS` that a change of this axis makes stale."""
    if c.kind in ("lat", "lon"):
        return {c.kind, "horizontal"}
    aspect = "horizontal" if c.kind in HORIZONTAL else c.kind or _dim_aspect(result, c.dim)
    return {"lat", "lon", aspect} if aspect == "horizontal" else {aspect}


def _dim_aspect(result: xr.Dataset, dim: Hashable) -> str:
    """Whether a dimension is "time", "horizontal" or "vertical"; else ""."""
    variables = result.variables
    if aspect := _aspect(dim, variables.get(dim, xr.Variable((), 0))):
        return aspect
    found = {_aspect(name, v) for name, v in variables.items() if v.dims == (dim,)}
    if any(dim in v.dims and sphere_kind(name, v) for name, v in variables.items() if v.ndim > 1):
        found.add("horizontal")
    return next((aspect for aspect in ("time", "horizontal") if aspect in found), "")


def _aspect(name: Hashable, variable: xr.Variable) -> str:
    """Whether a coordinate is "time", "horizontal" or "vertical"; else ""."""
    if kind := coordinate_kind(name, variable) or sphere_kind(name, variable):
        return "time" if kind == "time" else "horizontal"
    axis = str(variable.attrs.get("axis", "")).upper()
    if axis in ("X", "Y") or str(name).startswith(WRF_HORIZONTAL):
        return "horizontal"
    is_named = str(name).lower().startswith(LEVEL_PREFIXES)
    return "vertical" if is_named or axis == "Z" or is_vertical_coordinate(variable) else ""


# --- Attributes of variables, and links between them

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


def fresh_attributes(variable: xr.Variable) -> dict[str, Any]:
    """A variable's attributes, without those about how it was stored or what range it had."""
    stale = (*STORAGE, *_RANGES, *_PRECISION, *(FLAG_ATTRIBUTES if missing_flags(variable) else ()))
    return {
        key: value
        for key, value in variable.attrs.items()
        if key not in stale and not NODE_ATTRIBUTES.fullmatch(str(key))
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
    attrs = fresh_attributes(old)
    if coordinate.date_code and coordinate.time_units:  # the new nodes are not coded
        attrs = {key: value for key, value in attrs.items() if key != "long_name"}
        attrs |= {"units": coordinate.units, "calendar": coordinate.time_units.calendar}
    if coordinate.labels is not None:
        attrs.pop("_Encoding", None)
    return xr.Variable(dim, values, attrs, encoding)


def vertex_dim(dataset: xr.Dataset, count: int) -> str:
    """A name for the dimension of a cell's ends or corners, which `dataset` leaves free."""
    name = "bnds" if count == 2 else "vertices"
    return name if dataset.sizes.get(name, count) == count else f"{name}_{count}"


def assembled(
    dataset: xr.Dataset, variables: dict[str, xr.Variable], coords: Collection[str]
) -> xr.Dataset:
    """The result that holds these variables, with the global attributes of its source `dataset`.

    Links such as `bounds` or `coordinates` lose the names of variables that it does not hold.
    """
    variables = {name: variable.copy(deep=False) for name, variable in variables.items()}
    gone = set(dataset.variables) - set(variables)
    for variable in variables.values():
        declare_given_fills(variable)
        for store in (variable.encoding, variable.attrs):
            for key in {*LINKS, *LOOSE_LINKS} & set(store):
                link = xr.Variable((), 0, {key: store[key]})
                if kept := _surviving_link(link, key, variables, gone):
                    store[key] = kept
                else:
                    del store[key]
        for key in NCAR_TERM_KEYS:
            if text_attribute(variable, key) in gone:
                del variable.attrs[key]
    result = xr.Dataset(variables, attrs=dict(dataset.attrs))
    result = result.set_coords([name for name in coords if name in variables])
    if "coordinates" in result.attrs:
        names = str(result.attrs["coordinates"]).split()
        result.attrs["coordinates"] = " ".join(name for name in names if name in variables)
    unlimited = set(dataset.encoding.get("unlimited_dims", ())) & set(result.dims)
    result.encoding = {"unlimited_dims": unlimited}
    return result


def with_axes_named(result: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """A result whose axes and their coordinates have the names that ``--like`` gives them.

    Staggered axes that went to the same nodes become one. Bounds that were named after their
    coordinate stay so.
    """
    names, present = dict(names), set(map(str, (*result.variables, *result.dims)))
    if taken := sorted((present - set(names)) & set(names.values())):
        raise CallError(
            f"--like-names would call an axis {taken[0]}, but the field has another {taken[0]}; "
            "leave out that variable with --var, or rename it"
        )
    for old, new in list(names.items()):
        bounds = bounds_of(result, old) if old in result.variables else None
        if bounds and old in bounds and bounds.replace(old, new) not in present:
            names[bounds] = bounds.replace(old, new)
    variables: dict[str, xr.Variable] = {}
    for name, variable in result.variables.items():
        variables.setdefault(names.get(str(name), str(name)), with_new_names(variable, names))
    renamed = xr.Dataset(variables, attrs=result.attrs)
    renamed = renamed.set_coords([names.get(str(name), name) for name in result.coords])
    renamed.encoding = {
        "unlimited_dims": {names.get(dim, dim) for dim in result.encoding["unlimited_dims"]}
    }
    return renamed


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
    if fill is None or kind not in "iuf":
        return None
    given = np.asarray(fill)
    with np.errstate(invalid="ignore", over="ignore"):
        typed = given.astype(variable.dtype)
    # Packing tools leave a float's fill value, such as 1e37, on the integers that they make.
    is_lost = kind != "f" and given.dtype.kind == "f" and (typed != given).any()
    return None if is_lost else typed[()]


def add_history(result: xr.Dataset, command: str) -> None:
    """Put a command at the top of the history."""
    entry = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command}"
    older = [str(line) for line in np.ravel(result.attrs.get("history", ())) if str(line).strip()]
    result.attrs["history"] = "\n".join([entry, *older])


def _surviving_link(variable: xr.Variable, key: str, kept: Collection[str], gone: set[Any]) -> str:
    """A link without the variables that are gone; "" if nothing useful is left of it."""
    if key == "grid_mapping":
        mappings = {m: names for m, names in grid_mappings(variable).items() if m in kept}
        parts = [
            f"{mapping}: {' '.join(names)}" if names else mapping
            for mapping, names in mappings.items()
            if set(names) <= set(kept)
        ]
        return " ".join(parts)
    if key == "cell_measures":  # CF lets these live in another file
        pairs = cell_measures(variable).items()
        return " ".join(f"{measure}: {name}" for measure, name in pairs if name not in gone)
    if key == "formula_terms":  # a formula that lacks a term is no formula
        return text_attribute(variable, key) if set(linked(variable, [key])) <= set(kept) else ""
    return " ".join(name for name in linked(variable, [key]) if name in kept)
