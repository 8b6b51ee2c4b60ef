"""Which of a grid's dimensions is its x and which its y."""

import re
from collections.abc import Sequence

from gridspline_cli.fields.axes.lookup import AxisLookup

#: Names in common use, with whatever marks a staggered copy: xi_u, west_east_stag, srlon, x_2.
_XY_NAMES = {
    "x": r"(n?[xi]|x[chqtu]|xgrid|xi|im|[nsr]*lon|longitude|west_east|easting|col(umn)?s?)",
    "y": r"(n?[yj]|y[chqtu]|ygrid|eta|jm|[nsr]*lat|latitude|south_north|northing|rows?)",
}
_XY_KINDS = {"x": ("x", "rlon", "lon"), "y": ("y", "rlat", "lat")}


def axis_letter(lookup: AxisLookup, dim: str) -> str | None:
    """ "x" or "y", if a dimension's coordinate or its name says which it is."""
    name = lookup.name_of(dim)
    variable = lookup.dataset.variables.get(name)
    declared = "" if variable is None else str(variable.attrs.get("axis", "")).lower()
    for letter, kinds in _XY_KINDS.items():
        if lookup.kinds.get(dim) in kinds or declared == letter:
            return letter
    for letter, pattern in _XY_NAMES.items():
        if any(re.fullmatch(pattern + r"(_\w+|\d+)?", word.lower()) for word in (dim, name)):
            return letter
    return None


def as_y_x(lookup: AxisLookup, dims: Sequence[str]) -> tuple[str, str]:
    """Two dimensions as (y, x). If nothing tells them apart, x is the one stored last."""
    first, second = (axis_letter(lookup, dim) for dim in dims)
    is_transposed = first != second and (first == "x" or second == "y")
    return (dims[1], dims[0]) if is_transposed else (dims[0], dims[1])
