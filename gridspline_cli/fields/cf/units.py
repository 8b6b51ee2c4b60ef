"""Units: their spellings, and which of them are the same."""

import re

import xarray as xr

from gridspline_cli.fields.cf.attributes import attribute

_UNITS = {
    **dict.fromkeys(("meter", "metre"), "m"),
    **dict.fromkeys(("kilometer", "kilometre"), "km"),
    **dict.fromkeys(("millibar", "mbar", "mb"), "hpa"),
}


def units_of(variable: xr.Variable) -> str:
    """The units, or nothing."""
    units = attribute(variable, "units")
    return "" if units is None else str(units).strip()


def same_units(*spellings: str) -> bool:
    """Whether these may all be one unit; an empty one may be any."""
    words = {text.lower().removesuffix("s") or "s" for text in spellings if text}
    angles = (re.sub(r"^(deg(rees?)?|°)[_ ]?(n|e|north|east)?$", "deg", word) for word in words)
    return len({_UNITS.get(word, word) for word in angles}) < 2


def in_degrees(variable: xr.Variable) -> bool:
    """Whether an angle's units are degrees, as they are taken to be if it has none."""
    return units_of(variable).lower()[:3] in ("", "deg", "°", "°e", "°n")
