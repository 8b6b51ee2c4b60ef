"""From a declared projection to pyproj's CRS. Importing this module imports pyproj."""

import warnings
from collections.abc import Mapping
from math import copysign
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from gridspline_cli.errors import CallError, DataError
from gridspline_cli.fields.geolocation.grid_mapping import (
    PROJ_KEYS,
    WKT_KEYS,
    GridMapping,
    declared_texts,
)

_EARTH_KEYS = (
    "earth_radius",
    "semi_major_axis",
    "reference_ellipsoid_name",
    "horizontal_datum_name",
)


def given_crs(crs: Any) -> CRS:
    """What ``--crs`` names: text, an EPSG number, or the CRS of pyproj, rasterio or cartopy."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of the old form +init=epsg:4326
            found = _horizontal(CRS.from_user_input(crs))
    except CRSError:
        found = None
    if found is None or not (found.is_projected or found.is_geographic):
        raise CallError(
            f"--crs is {str(crs)[:80]!r}, which is no map projection that pyproj knows; give a "
            "code such as EPSG:32632, a PROJ string or WKT"
        )
    return found


def declared_crs(mapping: GridMapping, metres_per_unit: float) -> CRS:
    """The CRS of a mapping, from the most trusted of its declarations that can be read.

    WKT comes first. CF's attributes come before a PROJ string, unless they leave out the shape of
    the Earth. They give a false origin in the axes' own unit, hence `metres_per_unit`.
    """
    if mapping.given is not None:
        return given_crs(mapping.given)
    attrs = mapping.attrs
    texts: list[Any] = declared_texts(attrs, PROJ_KEYS)
    if "grid_mapping_name" in attrs:
        is_complete = any(key in attrs for key in _EARTH_KEYS)
        texts.insert(0 if is_complete else len(texts), attrs)
    reasons = []
    for declared in (*declared_texts(attrs, WKT_KEYS), *texts):
        try:
            if isinstance(declared, str):
                return given_crs(declared)
            return _horizontal(CRS.from_cf(_cf_parameters(declared, metres_per_unit)))
        except KeyError as error:
            reasons.append(f"it lacks the attribute {error.args[0]}")
        except CallError:
            reasons.append(f"pyproj does not know {declared[:60]!r}")
        except (CRSError, TypeError, ValueError):
            reasons.append(
                f"pyproj does not know {attrs['grid_mapping_name']!r} with its attributes"
            )
    raise DataError(
        f"the grid mapping {mapping.name or 'in the attributes'} cannot be read: {reasons[0]}; "
        "--crs gives the projection outright"
    )


def _horizontal(crs: CRS) -> CRS:
    """A CRS without its vertical part, and without any shift to another datum."""
    while crs.is_bound or crs.is_compound:
        crs = crs.source_crs if crs.is_bound and crs.source_crs else crs.sub_crs_list[0]
    return crs


def _cf_parameters(attrs: Mapping[str, Any], metres_per_unit: float) -> dict[str, Any]:
    """A grid mapping's attributes in the form in which pyproj reads them as CF means them."""
    cf = {key: _plain(value) for key, value in attrs.items() if key not in (*WKT_KEYS, "towgs84")}
    for key in {"false_easting", "false_northing"} & set(cf):
        cf[key] = float(cf[key]) * metres_per_unit
    flattened = cf.get("inverse_flattening") or "semi_minor_axis" in cf
    if "semi_major_axis" in cf and not flattened:
        cf["earth_radius"] = cf.pop("semi_major_axis")
        cf.pop("inverse_flattening", None)
    elif "semi_major_axis" in cf:
        cf.pop("earth_radius", None)
    name = str(cf["grid_mapping_name"]).strip().lower()
    if name.startswith("rotated"):
        name = "rotated_latitude_longitude"
        if "grid_south_pole_latitude" in cf and not cf.get("grid_south_pole_angle"):
            cf.setdefault("grid_north_pole_latitude", -cf["grid_south_pole_latitude"])
            cf.setdefault("grid_north_pole_longitude", cf["grid_south_pole_longitude"] - 180)
    elif name == "lambert_conformal_conic":
        # With one parallel, pyproj would put the origin on it, wherever the file puts it.
        parallels = cf["standard_parallel"]
        if isinstance(parallels, int | float):
            cf["standard_parallel"] = [parallels, parallels]
            cf.setdefault("latitude_of_projection_origin", parallels)
        if "longitude_of_central_meridian" not in cf:
            cf["longitude_of_central_meridian"] = cf["longitude_of_projection_origin"]
    elif name == "polar_stereographic":
        if "straight_vertical_longitude_from_pole" not in cf:
            cf["straight_vertical_longitude_from_pole"] = cf["longitude_of_projection_origin"]
        # pyproj takes the hemisphere from the parallel, to which some files give no sign.
        if {"standard_parallel", "latitude_of_projection_origin"} <= set(cf):
            pole = cf["latitude_of_projection_origin"]
            cf["standard_parallel"] = copysign(cf["standard_parallel"], pole)
    return cf | {"grid_mapping_name": name}


def _plain(value: Any) -> Any:
    """An attribute as Python's own numbers, even if it was text; float32 as the decimal meant."""
    words = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
    try:
        numbers = [float(str(word)) for word in words]
    except ValueError:
        return value
    return numbers[0] if len(numbers) == 1 else numbers or value
