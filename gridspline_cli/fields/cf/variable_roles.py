"""Which variables are data, and which only describe others."""

import re
from collections.abc import Iterable

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.cf.attributes import LINKS, formula_terms, linked
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind, holds_dates

#: The variable in which WRF spells out the date of each time, which often has no coordinate.
WRF_DATES = "Times"
#: What ROMS defines on land too: its grid, and the masks themselves.
_ROMS_GRID = r"(mask|wetdry_mask|lat|lon|x|y)_(rho|u|v|psi)|h|hraw|f|pm|pn|dndx|dmde|angle"


def is_numeric(variable: xr.Variable) -> bool:
    """Whether a variable can be summed."""
    return variable.dtype.kind in "biufc"


def is_text(variable: xr.Variable) -> bool:
    """Whether a variable holds one text for each node of its first dimension."""
    if variable.ndim > 1:  # NetCDF-3 spells a string along a second dimension; xarray adds a third
        return variable.dtype == "S1" and set(variable.shape[2:]) <= {1}
    return variable.ndim == 1 and variable.dtype.kind in "SUTO" and not holds_dates(variable)


def texts_of(variable: xr.Variable) -> list[str]:
    """A variable's entry for each node of its first dimension, as text without padding."""
    entries = variable.values.tolist()
    if variable.ndim > 1:
        entries = [b"".join(np.ravel(row)) for row in entries]
    return [
        (x.decode(errors="replace") if isinstance(x, bytes) else str(x)).strip() for x in entries
    ]


def data_names(dataset: xr.Dataset) -> list[str]:
    """The data variables, whether or not xarray has decoded the others as coordinates."""
    support = {*dataset.coords, *str(dataset.attrs.get("coordinates", "")).split()}
    for name, variable in dataset.variables.items():
        support.update(linked(variable, LINKS))
        terms = [term for term in linked(variable, ["formula_terms"]) if term in dataset.variables]
        support.update(term for term in terms if dataset.variables[term].ndim < 2)
        if variable.dtype.kind != "O" and coordinate_kind(name, variable) in ("lat", "lon"):
            support.add(name)
        if not variable.ndim or re.fullmatch(r".+_(bnds|bounds)", str(name)):
            support.add(name)
    return [str(name) for name in dataset.variables if name not in support]


def asked_names(dataset: xr.Dataset, asked: list[str]) -> list[str]:
    """The variables that were asked for, matched exactly or without case."""
    names = []
    for word in asked:
        found = [n for n in map(str, dataset.variables) if n.casefold() == word.casefold()]
        if word not in found and len(found) != 1:
            raise CallError(
                f"there is no variable {word!r}; the field has {listing(data_names(dataset), 40)}"
            )
        names.append(word if word in found else found[0])
        if not is_numeric(dataset.variables[names[-1]]):
            raise DataError(f"{names[-1]} does not hold numbers, so it cannot be interpolated")
    return list(dict.fromkeys(names))


def with_support(dataset: xr.Dataset, names: list[str]) -> list[str]:
    """These variables and all that describe them, in the dataset's order."""
    dims = {dim for name in names for dim in dataset.variables[name].dims}
    data = set(data_names(dataset))
    kept = set(names) | {
        str(name)
        for name, variable in dataset.variables.items()
        if (name not in data and set(variable.dims) <= dims)
        or (name == WRF_DATES and is_text(variable) and variable.dims[0] in dims)
    }
    while True:
        keys = (*LINKS, "formula_terms")
        more = {n for name in kept for n in linked(dataset.variables[name], keys)}
        more |= {str(dim) for name in kept for dim in dataset.variables[name].dims}
        if not (more := (more & set(map(str, dataset.variables))) - kept):
            return [str(name) for name in dataset.variables if name in kept]
        kept |= more


def formula_terms_of(dataset: xr.Dataset, names: Iterable[str]) -> list[str]:
    """The variables, such as ``ps``, that the vertical coordinates of these variables refer to."""
    dims = {dim for name in names for dim in dataset.variables[name].dims}
    terms = (
        term
        for variable in dataset.variables.values()
        if set(variable.dims) <= dims
        for term in formula_terms(variable).values()
    )
    return [term for term in dict.fromkeys(terms) if term in dataset.variables]


def land_mask_of(dataset: xr.Dataset, name: str) -> str | None:
    """ROMS' mask for a variable, if it has one: 0 on land, where the variable may hold zeros."""
    variable = dataset.variables[name]
    if re.fullmatch(_ROMS_GRID, name):
        return None
    grids = [
        grid
        for grid in ("rho", "u", "v", "psi")
        if (mask := dataset.variables.get(f"mask_{grid}")) is not None
        and mask.ndim == 2
        and set(mask.dims) <= set(variable.dims)
    ]
    # Some tools give all the grids the same dimensions.
    named = [grid for grid in grids if f"lon_{grid}" in linked(variable, ["coordinates"])]
    return next((f"mask_{grid}" for grid in named or grids), None)


def lacks_land_mask(dataset: xr.Dataset, name: str) -> bool:
    """Whether a variable of ROMS has lost the marks of its land, and has no mask in their place.

    Packing it into integers loses them, since it keeps a fill value that those cannot hold.
    """
    variable = dataset.variables[name]
    stored = variable.encoding | variable.attrs
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_on_roms_grid = any(re.fullmatch(r"xi_(rho|u|v|psi)", str(dim)) for dim in variable.dims)
    if not is_on_roms_grid or dtype.kind != "i" or re.fullmatch(_ROMS_GRID, name):
        return False
    fills = np.ravel(stored.get("_FillValue", 0))
    is_lost = fills.dtype.kind == "f" and bool((abs(fills) > np.iinfo(dtype).max + 1).any())
    return is_lost and land_mask_of(dataset, name) is None
