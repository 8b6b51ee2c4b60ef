"""Which of a variable's dimensions is the vertical one."""

import re
from collections.abc import Collection

import xarray as xr

from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.coordinate_kinds import HORIZONTAL, coordinate_kind, kind_from_name
from gridspline_cli.fields.cf.units import measure_of, units_of
from gridspline_cli.fields.vertical.formulas import ATTRIBUTES

_VERTICAL_NAMES = ("z", "lev", "ilev", "plev", "level", *ATTRIBUTES)
#: Horizontal dimensions that seldom have a coordinate variable: plain ones, WRF's and ROMS's.
_HORIZONTAL_NAMES = ("x", "y")
_HORIZONTAL_PREFIXES = ("west_east", "south_north", "xi_", "eta_")


def known_vertical_dims(dataset: xr.Dataset, model_levels: Collection[str]) -> set[str]:
    """The dimensions that CF's attributes, their names or a formula mark as vertical."""
    vertical = {*model_levels, *(str(d) for d in dataset.dims if str(d).lower() in _VERTICAL_NAMES)}
    for name, variable in dataset.variables.items():
        is_marked = text_attribute(variable, "axis") == "Z" or "positive" in variable.attrs
        if variable.dims == (name,) and (is_marked or measure_of(units_of(variable)) == "pressure"):
            vertical.add(str(name))
    return vertical


def is_pressure_axis(name: str, variable: xr.Variable) -> bool:
    """Whether a coordinate says that it is pressure. Units do not do: model levels have hPa too."""
    words = " ".join([name, *(text_attribute(variable, k) for k in ("standard_name", "long_name"))])
    return (
        measure_of(units_of(variable)) == "pressure"
        and bool(re.search("pressure|isobaric|plev", words, re.IGNORECASE))
        and not re.search("hybrid|sigma|model|ref|approx", words, re.IGNORECASE)
    )


def possible_level_dims(dataset: xr.Dataset, name: str, vertical: set[str]) -> list[str]:
    """The dimensions of a variable that may be its levels: one, unless that is unclear.

    They are its known `vertical` ones or, failing those, all that are neither horizontal nor time.
    """
    variable = dataset.variables[name]
    if name in dataset.dims or coordinate_kind(name, variable) or name in _HORIZONTAL_NAMES:
        return []
    dims = [str(dim) for dim in variable.dims]
    if known := [dim for dim in dims if dim in vertical]:
        return known
    if variable.ndim < 2:
        return []
    others = _horizontal_and_time_dims(dataset)
    return [dim for dim in dims if dim not in others]


def _horizontal_and_time_dims(dataset: xr.Dataset) -> set[str]:
    dims = {
        dim
        for dim in map(str, dataset.dims)
        if kind_from_name(dim) or dim in _HORIZONTAL_NAMES or dim.startswith(_HORIZONTAL_PREFIXES)
    }
    for name, variable in dataset.variables.items():
        kind = coordinate_kind(name, variable)
        is_axis = variable.ndim == 1 and (kind or text_attribute(variable, "axis") in ("X", "Y"))
        if is_axis or (kind in HORIZONTAL and variable.ndim == 2):
            dims.update(map(str, variable.dims))
    return dims
