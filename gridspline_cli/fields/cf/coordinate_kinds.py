"""What a coordinate stands for, by the CF conventions or, failing those, by its name."""

import re
from collections.abc import Hashable
from typing import Any, Literal

import xarray as xr

#: "x" and "y" are projected; "rlon" and "rlat" are angles about a moved pole.
Meaning = Literal["lon", "lat", "rlon", "rlat", "x", "y", "time"]
HORIZONTAL = ("lon", "lat", "rlon", "rlat", "x", "y")

_SPOKEN: dict[str, Meaning] = {
    **dict.fromkeys(("lat", "latitude"), "lat"),
    **dict.fromkeys(("lon", "long", "lng", "longitude"), "lon"),
    **dict.fromkeys(("time", "date", "datetime"), "time"),
}
_STANDARD: dict[str, Meaning] = {
    "latitude": "lat",
    "longitude": "lon",
    "grid_latitude": "rlat",
    "grid_longitude": "rlon",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "time": "time",
}
_UNITS = {
    **dict.fromkeys(("meter", "metre"), "m"),
    **dict.fromkeys(("kilometer", "kilometre"), "km"),
    **dict.fromkeys(("millibar", "mbar", "mb"), "hpa"),
}


def plain(name: Hashable) -> str:
    """A name without case, padding or a unit in brackets.

    >>> plain(" Latitude [deg N]")
    'latitude'
    """
    return re.sub(r"\s*[(\[].*[)\]]$", "", str(name).strip()).casefold()


def spoken(name: Hashable) -> Meaning | None:
    """What people mean by a name."""
    return _SPOKEN.get(plain(name))


def attribute(variable: xr.Variable, key: str) -> Any:
    """An attribute, even if xarray moved it to the encoding."""
    return variable.attrs.get(key, variable.encoding.get(key))


def units_of(variable: xr.Variable) -> str:
    """The units, or nothing."""
    units = attribute(variable, "units")
    return "" if units is None else str(units).strip()


def same_units(*spellings: str) -> bool:
    """Whether these may all be one unit; an empty one may be any."""
    words = {text.lower().removesuffix("s") or "s" for text in spellings if text}
    angles = (re.sub(r"^(deg(rees?)?|°)[_ ]?(n|e|north|east)?$", "deg", word) for word in words)
    return len({_UNITS.get(word, word) for word in angles}) < 2


def holds_dates(variable: xr.Variable) -> bool:
    """Whether xarray has decoded the variable to dates."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(0,) * variable.ndim].values.item(), "timetuple")
    return variable.dtype.kind == "M"


def meaning_of(name: Hashable, variable: xr.Variable) -> Meaning | None:
    """What a variable would mean as a coordinate."""
    units = units_of(variable).lower()
    meaning = _STANDARD.get(str(variable.attrs.get("standard_name")))
    if meaning in ("rlat", "rlon", "x", "y"):
        return meaning
    if plain(name) in ("rlat", "rlon"):
        return "rlat" if plain(name) == "rlat" else "rlon"
    if match := re.fullmatch(r"deg(?:rees?)?[_ ]?(n|e|north|east)", units):
        return "lat" if match[1][0] == "n" else "lon"
    if " since " in units or variable.attrs.get("axis") == "T" or holds_dates(variable):
        return "time"
    return meaning or spoken(name)


def in_degrees(variable: xr.Variable) -> bool:
    """Whether an angle's units are degrees, as they are taken to be if it has none."""
    return units_of(variable).lower()[:3] in ("", "deg", "°", "°e", "°n")
