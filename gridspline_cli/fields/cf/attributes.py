"""Reading attributes, among them CF's links from one variable to others."""

import re
from collections.abc import Iterable
from typing import Any

import xarray as xr


def attribute(variable: xr.Variable, key: str) -> Any:
    """An attribute, even if xarray moved it to the encoding."""
    return variable.attrs.get(key, variable.encoding.get(key))


#: Attributes that name other variables.
LINKS = ("coordinates", "bounds", "climatology", "grid_mapping")
LOOSE_LINKS = ("formula_terms", "cell_measures", "ancillary_variables")


def linked(variable: xr.Variable, keys: Iterable[str]) -> list[str]:
    """The names in these attributes."""
    text = " ".join(str(attribute(variable, key) or "") for key in keys)
    return re.findall(r"[^\s:,]+", text)


def bounds_of(dataset: xr.Dataset, name: str) -> str | None:
    """The variable that holds a coordinate's cell bounds."""
    names = linked(dataset.variables[name], ("bounds", "climatology"))
    return next((bounds for bounds in names if bounds in dataset.variables), None)
