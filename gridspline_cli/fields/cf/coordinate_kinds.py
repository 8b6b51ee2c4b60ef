"""What a coordinate stands for, by the CF conventions or, failing those, by its name."""

import re
from collections.abc import Hashable
from typing import Literal

import xarray as xr

from gridspline_cli.fields.cf.units import heading_of, is_time_since, units_of

#: "x" and "y" are projected; "rlon" and "rlat" are angles about a moved pole.
CoordinateKind = Literal["lon", "lat", "rlon", "rlat", "x", "y", "time"]
HORIZONTAL = ("lon", "lat", "rlon", "rlat", "x", "y")

_KIND_OF_NAME: dict[str, CoordinateKind] = {
    **dict.fromkeys(("lat", "latitude"), "lat"),
    **dict.fromkeys(("lon", "long", "lng", "longitude"), "lon"),
    **dict.fromkeys(("time", "date", "datetime"), "time"),
}
_STANDARD: dict[str, CoordinateKind] = {
    "latitude": "lat",
    "longitude": "lon",
    "grid_latitude": "rlat",
    "grid_longitude": "rlon",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "time": "time",
}


def bare_name(name: Hashable) -> str:
    """A name without case, padding or a unit in brackets.

    >>> bare_name(" Latitude [deg N]")
    'latitude'
    """
    return re.sub(r"\s*[(\[].*[)\]]$", "", str(name).strip()).casefold()


def kind_from_name(name: Hashable) -> CoordinateKind | None:
    """What people mean by a name."""
    return _KIND_OF_NAME.get(bare_name(name))


def holds_dates(variable: xr.Variable) -> bool:
    """Whether xarray has decoded the variable to dates."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(0,) * variable.ndim].values.item(), "timetuple")
    return variable.dtype.kind == "M"


def coordinate_kind(name: Hashable, variable: xr.Variable) -> CoordinateKind | None:
    """What a variable would mean as a coordinate."""
    units = units_of(variable)
    kind = _STANDARD.get(str(variable.attrs.get("standard_name")))
    if kind in ("rlat", "rlon", "x", "y"):
        return kind
    if bare_name(name) in ("rlat", "rlon"):
        return "rlat" if bare_name(name) == "rlat" else "rlon"
    if heading := heading_of(units):
        return "lat" if heading == "north" else "lon"
    if is_time_since(units) or variable.attrs.get("axis") == "T" or holds_dates(variable):
        return "time"
    return kind or kind_from_name(name)
