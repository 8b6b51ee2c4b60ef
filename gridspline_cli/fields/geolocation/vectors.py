"""Vector components along a grid's axes: recognising them, and turning them east and north."""

import re
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, Literal

import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.fields.cf.models import is_model_component

#: CF's names, such as x_wind, sea_water_y_velocity and surface_downward_x_stress.
_ALONG_GRID = re.compile(
    r"(?<![a-z])(?:grid_eastward|grid_northward|x|y)"
    r"(?=_\w*(?:wind|velocity|stress|transport|displacement|flux))"
)
#: The same in a long name, as NEMO, MOM and POP word it.
_SAID_ALONG_GRID = re.compile(
    r"(?<![a-z])[xy][ _](?:wind|velocity|stress|(?:mass[ _])?transport)|along [ij]-axis|"
    r"grid-[xy] direction",
    re.I,
)
_GRIB_COMPONENT = re.compile(r"\d*[uv]|[uv]\d+|[uv](?:stm|flx|gust)|v[uv]csh")
#: GRIB's tables describe hundreds of components, and some fields that only mention one.
_GRIB_DESCRIBED = re.compile(
    r"(?<![\w./-])[uvxy](?![\w.])|(east|north)ward|zonal|meridional|east-west|north-south", re.I
)
_GRIB_NO_COMPONENT = re.compile(r"varian|deviation|error|rms|itude|coefficient|scale \(", re.I)
#: The words by which a description ties a component to the grid.
_DESCRIBED = re.compile(r"(?<![\w/])(?:grid[- _](?:east|north)ward|[xyuv]|xi|eta)(?![\w/])", re.I)
_TRUE_DIRECTION = re.compile(r"(?<!grid[- _])(?:east|north)ward", re.I)
#: The `comment` of a component that has been taken to other places without being turned.
_LEFT_UNTURNED = "along the axes of the grid that it was interpolated from"


def is_along_grid(name: str, variable: xr.Variable) -> bool:
    """Whether a variable is known to be a vector's component along one of the grid's axes."""
    attrs = variable.attrs
    # GRIB sets its flag on every variable, and cfgrib names a wind "eastward" whatever it says.
    if "GRIB_uvRelativeToGrid" in attrs:
        short_name = str(attrs.get("GRIB_shortName", name))
        words = str(attrs.get("long_name"))
        is_described = _GRIB_DESCRIBED.search(words) and not _GRIB_NO_COMPONENT.search(words)
        is_component = bool(_GRIB_COMPONENT.fullmatch(short_name) or is_described)
        return attrs["GRIB_uvRelativeToGrid"] == 1 and is_component
    if _ALONG_GRID.search(standard_name := str(attrs.get("standard_name", ""))):
        return True
    if re.search("eastward|northward", f"{standard_name} {attrs.get('long_name')}".lower()):
        return False
    is_said = _SAID_ALONG_GRID.search(str(attrs.get("long_name", "")))
    return bool(is_said) or is_model_component(name, variable)


def is_east_or_north(name: str, variable: xr.Variable) -> bool:
    """Whether a variable says that it is a component toward true east or north."""
    attrs = variable.attrs
    if "GRIB_uvRelativeToGrid" in attrs:
        return bool(attrs["GRIB_uvRelativeToGrid"] == 0)
    words = f"{attrs.get('standard_name')} {attrs.get('long_name')}"
    return bool(_TRUE_DIRECTION.search(words)) and not is_along_grid(name, variable)


def is_left_unturned(variable: xr.Variable) -> bool:
    """Whether a component lies along the axes of an earlier grid, as `unturned_attributes` says."""
    return _LEFT_UNTURNED in str(variable.attrs.get("comment"))


def are_swapped(x: str, y: str) -> bool:
    """Whether two names differ only in that the first has v or y where the second has u or x.

    >>> are_swapped("V10", "U10"), are_swapped("x_wind", "y_wind")
    (True, False)
    """
    differences = {(a, b) for a, b in zip_longest(x.lower(), y.lower()) if a != b}
    return bool(differences) and differences <= {("v", "u"), ("y", "x")}


def turned(u: Array, v: Array, directions: Floats) -> tuple[Array, Array]:
    """The eastward and northward components of a vector, in the type of the given ones.

    `u` and `v` lie along the grid's x and y, and have the points last. `directions` is
    `[x or y, east or north, point]`, as `Locator.directions` gives it.
    """
    (x_east, x_north), (y_east, y_north) = directions
    east, north = u * x_east + v * y_east, u * x_north + v * y_north
    return east.astype(u.dtype, copy=False), north.astype(v.dtype, copy=False)


def turned_attributes(attrs: Mapping[str, Any], toward: Literal["east", "north"]) -> dict[str, Any]:
    """A component's attributes, once it points east or north and not along the grid.

    >>> turned_attributes({"standard_name": "sea_water_x_velocity"}, "east")["standard_name"]
    'eastward_sea_water_velocity'
    """
    word, new = f"{toward}ward", dict(attrs)
    standard_name = str(attrs.get("standard_name", ""))
    if _ALONG_GRID.search(standard_name):
        # CF puts the direction before the medium.
        name = _ALONG_GRID.sub(word, standard_name)
        new["standard_name"] = re.sub(rf"(sea_water|sea_ice)_{word}", rf"{word}_\1", name)
    for key in ("long_name", "description"):
        if key in attrs:
            text = _DESCRIBED.sub(word, str(attrs[key]), count=1)
            new[key] = text if word in text.lower() else f"{text}, turned {word}"
    new.setdefault("long_name", new.get("description", f"{word} component"))
    if "GRIB_uvRelativeToGrid" in attrs:
        new["GRIB_uvRelativeToGrid"] = 0
    return new


def unturned_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A component's attributes, once it has left the grid along which it points."""
    comment = str(attrs.get("comment", ""))
    if _LEFT_UNTURNED not in comment:
        comment = f"{comment}; {_LEFT_UNTURNED}".removeprefix("; ")
    return {**attrs, "comment": comment}
