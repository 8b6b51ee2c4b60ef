"""Vector components along a grid's axes: recognising them, and turning them east and north."""

import re
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.models import is_model_component
from gridspline_cli.fields.cf.units import conversion_factor, units_of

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
#: For a grid along parallels and meridians: the words for a direction, and for what can have one;
#: those that make something else of a component; and the names that models give to components.
_DIRECTION = re.compile(
    r"(east|north|west|south)ward|(zonal|meridional)(?!ly|[ _-](mean|av))|east-west|north-south|"
    r"(?<![^ _])[uvxy](?=[ _-]+[a-z])|\b[ij]-axis|(east|north)[ _]component|(west|south)erly",
    re.I,
)
_VECTOR = re.compile(
    r"wind|velocity|component|current|stress|flux|transport|momentum|drift|displacement", re.I
)
_PRODUCT = re.compile(
    r"squar|varian|product|deviation|error|rms|(magn|ampl)itude|gradient|derivative|diverg|conver|"
    r"curl|uncertain|number.of|count|m(ax|in)imum|spread|range|"
    r"\*|\btimes\b|(flux|transport) of \w+ momentum",
    re.I,
)
_USUAL_NAME = re.compile(
    r"[uv](a|as|o|s|g|wnd|wind|grd|vel|cur|flx|ice|tau|str|comp)?(_?[0-9]+[mn]?)?"
    r"(_(mean|anom\w*|clim\w*))?|10{1,2}[uv]|([0-9]+m_)?[uv]_component\w*|"
    r"tau[uvxy]o?|si[uv]|[uv]_?(wind|vel)|(wind|water)_[uv]|[uv]grd\w*",
    re.I,
)
_PARTNERS = dict(zip("uvUV", "vuVU", strict=True))
#: Our own derivatives along latitude or longitude, of which each kind has its own waves at a pole.
_SLOPE = r"d[0-9]*.+_dr?(lat|lon)\w*"
#: Of the angle between axes that can hold a vector: about 24 degrees.
_LEAST_SINE = 0.4
#: How the description of a component ends, once we have turned it onto a grid.
_ONTO_GRID = ", in the grid-[xy] direction"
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


def turns_round_pole(name: str, dataset: xr.Dataset) -> bool | None:
    """Whether a variable of a global grid is an eastward or northward component; None if unsure.

    A wrong answer would spoil the rows beside the poles, so a doubt is never resolved by a guess.
    """
    variable = dataset.variables[name]
    standard_name = text_attribute(variable, "standard_name")
    keys = ("long_name", "description")
    words = standard_name or " ".join(text_attribute(variable, key) for key in keys).strip()
    is_product = _PRODUCT.search(f"{words} {text_attribute(variable, 'cell_methods')}")
    if re.fullmatch(_SLOPE, name):
        return None
    if directions := _DIRECTION.findall(words):
        return True if len(directions) == 1 and _VECTOR.search(words) and not is_product else None
    has_partner = any(
        f"{name[: letter.start()]}{_PARTNERS[letter[0]]}{name[letter.end() :]}" in dataset.variables
        for letter in re.finditer(r"(?<![^_0-9])[uvUV]", name)
    )
    if standard_name or not (has_partner or _USUAL_NAME.fullmatch(name)):
        return False
    if words and words.casefold() != name.casefold():
        is_vector = _VECTOR.search(words) and (has_partner or "speed" not in words.lower())
        return bool(is_vector) and (None if is_product else True)
    # A bare u or v may be anything, unless it has a partner or a speed's units.
    is_speed = units_of(variable) and conversion_factor(units_of(variable), "m s-1") is not None
    is_bare = name.lower() in ("u", "v", "vo", "va") and not is_speed and not has_partner
    return None if is_bare or is_product else True


def is_left_unturned(variable: xr.Variable) -> bool:
    """Whether a component lies along the axes of an earlier grid, as `unturned_attributes` says."""
    return _LEFT_UNTURNED in str(variable.attrs.get("comment"))


def are_swapped(x: str, y: str) -> bool:
    """Whether two names differ only in that the first has v or y where the second has u or x.

    >>> are_swapped("V10", "U10"), are_swapped("x_wind", "y_wind")
    (True, False)
    """
    x, y = (name.lower().replace("eastward", "x").replace("northward", "y") for name in (x, y))
    differences = {(a, b) for a, b in zip_longest(x, y) if a != b}
    return bool(differences) and differences <= {("v", "u"), ("y", "x")}


def turned(u: Array, v: Array, directions: Floats | tuple[Floats, Floats]) -> tuple[Array, Array]:
    """The eastward and northward components of a vector, in the type of the given ones.

    `u` and `v` lie along the grid's x and y, and have the points last. `directions` is
    `[x or y, east or north, point]`, as `Locator.directions` gives it.
    """
    (x_east, x_north), (y_east, y_north) = directions
    east, north = u * x_east + v * y_east, u * x_north + v * y_north
    return east.astype(u.dtype, copy=False), north.astype(v.dtype, copy=False)


def inverse_directions(directions: Floats) -> Floats:
    """What undoes `turned`, laid out alike: how much of each component east and north give.

    Where the axes are square to each other, these are the directions themselves. Where they are
    nearly parallel, the components would be far larger than the vector, and are missing instead.
    """
    (x_east, x_north), (y_east, y_north) = directions
    sine = x_east * y_north - x_north * y_east
    sine = np.where(np.abs(sine) > _LEAST_SINE, sine, np.nan)
    return np.array([[y_north, -y_east], [-x_north, x_east]]) / sine


def attributes_along_grid(
    attrs: Mapping[str, Any], toward: Literal["east", "north"]
) -> dict[str, Any]:
    """A component's attributes, once it lies along a new grid's x (for "east") or y.

    >>> attributes_along_grid({"standard_name": "eastward_sea_water_velocity"}, "east")
    {'standard_name': 'sea_water_x_velocity', 'long_name': 'component, in the grid-x direction'}
    """
    letter, new = "x" if toward == "east" else "y", dict(attrs)
    if "standard_name" in attrs:
        word, name = f"(?<!grid_){toward}ward", str(attrs["standard_name"])
        name = re.sub(rf"{word}_(sea_water|sea_ice)", rf"\1_{letter}", name)
        new["standard_name"] = re.sub(word, letter, name)
    new.setdefault("long_name", attrs.get("description", "component"))
    for key in {"long_name", "description"} & set(new):
        text = re.sub(f"{_ONTO_GRID}|, turned {toward}ward", "", str(new[key]))
        text = re.sub(f"(grid[- _])?{toward}ward|zonal|meridional", letter, text, flags=re.I)
        new[key] = f"{text}, in the grid-{letter} direction"
    if "GRIB_uvRelativeToGrid" in attrs:
        new["GRIB_uvRelativeToGrid"] = 1
    return new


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
            text = _DESCRIBED.sub(word, re.sub(_ONTO_GRID, "", str(attrs[key])), count=1)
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
