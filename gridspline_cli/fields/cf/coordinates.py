"""What a coordinate stands for, by the CF conventions or, failing those, by its name.

Each function judges one variable alone. The arithmetic of longitudes follows: whether they close
the circle, and where a regional grid that crosses the seam begins.
"""

import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.models import LATITUDE_NAMES, LONGITUDE_NAMES
from gridspline_cli.fields.cf.units import (
    heading_of,
    in_degrees,
    is_time_since,
    measure_of,
    units_of,
)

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
    """The kind that a name alone suggests, as "lat" for a column called "Latitude"."""
    return _KIND_OF_NAME.get(bare_name(name))


def holds_dates(variable: xr.Variable) -> bool:
    """Whether xarray has decoded the variable to dates."""
    if variable.dtype.kind == "O" and variable.size:
        first = variable[(0,) * variable.ndim].values.item()
        if first is None or first != first:  # a gap tells nothing
            first = next((x for x in variable.values.flat if x is not None and x == x), None)
        return hasattr(first, "timetuple")
    return variable.dtype.kind == "M"


def coordinate_kind(name: Hashable, variable: xr.Variable) -> CoordinateKind | None:
    """The kind that a variable claims by its attributes or, failing those, by its name.

    A claim may be false: `AxisLookup` sets it against the rest of the dataset.
    """
    units = units_of(variable)
    kind = _STANDARD.get(str(variable.attrs.get("standard_name")))
    if kind in ("rlat", "rlon", "x", "y"):
        return kind
    if bare_name(name) in ("rlat", "rlon"):
        return "rlat" if bare_name(name) == "rlat" else "rlon"
    if heading := heading_of(units):
        return "lat" if heading == "north" else "lon"
    if is_time_since(units) or text_attribute(variable, "axis") == "T" or holds_dates(variable):
        return "time"
    return kind or kind_from_name(name)


def is_vertical_coordinate(variable: xr.Variable) -> bool:
    """Whether CF takes a coordinate for a vertical one: by its attributes, or as a pressure."""
    is_marked = text_attribute(variable, "axis") == "Z" or "positive" in variable.attrs
    return is_marked or measure_of(units_of(variable)) == "pressure"


def sphere_kind(name: Hashable, variable: xr.Variable | None = None) -> CoordinateKind | None:
    """Which of "lat" and "lon" a variable or a bare name is, knowing models' own names too."""
    kind = kind_from_name(name) if variable is None else coordinate_kind(name, variable)
    if kind:
        return kind if kind in ("lat", "lon") else None
    if variable is not None:
        units = units_of(variable).lower()
        if not (in_degrees(variable) or measure_of(units) == "angle"):
            return None
        if units.endswith(("latitude", "longitude")):
            return "lat" if units.endswith("latitude") else "lon"
    return kind_from_model_name(name)


def kind_from_model_name(name: Hashable) -> CoordinateKind | None:
    """Which of "lat" and "lon" a name is, in the habits of any common model."""
    if re.fullmatch(LATITUDE_NAMES, str(name).lower()):
        return "lat"
    return "lon" if re.fullmatch(LONGITUDE_NAMES, str(name).lower()) else None


# --- Longitudes

TURN = 360.0
#: A gap this many times as wide as every other is the outside of a regional grid.
_OPENING = 1.5
#: The same, if the grid has its first meridian again at its end, which shows that it is meant to
#: be global. A Pacific region cut from such a grid has both too, but a far wider gap.
_OPENING_IF_CLOSED = 4.5
#: A degree in float32 is good to this.
_SAME_MERIDIAN = 1e-4


def is_full_circle(nodes: Floats) -> bool:
    """Whether the nodes go all the way round, in whatever order and convention."""
    gaps = np.sort(_gaps(np.sort(nodes % TURN)))
    if len(gaps) < 2:
        return False
    is_closed = np.ptp(nodes) >= TURN - _SAME_MERIDIAN
    return bool(gaps[-1] < (_OPENING_IF_CLOSED if is_closed else _OPENING) * gaps[-2])


def unbroken_longitudes(nodes: Floats) -> Floats:
    """A regional grid's nodes, moved by a turn where that closes a gap at the seam.

    >>> unbroken_longitudes(np.array([0.0, 10, 340, 350]))
    array([  0.,  10., -20., -10.])
    """
    ordered = np.sort(nodes)
    if (widest := int(_gaps(ordered).argmax())) == len(nodes) - 1:
        return nodes
    west = nodes > ordered[widest]
    if ordered[-1] > TURN / 2:
        return np.where(west, nodes - TURN, nodes)
    return np.where(west, nodes, nodes + TURN)


def nearest_turn(x: Floats | float, centre: Floats | float) -> Floats:
    """Each angle, moved by whole turns to lie nearest to `centre`."""
    return x - TURN * np.round(np.where(np.isfinite(x), x - centre, 0) / TURN)


def _gaps(ordered: Floats) -> Floats:
    """The angle from each ascending node to the next, and from the last round to the first."""
    return np.diff(ordered, append=ordered[0] + TURN)
