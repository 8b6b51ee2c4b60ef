"""The attributes of a result: which of its source's still hold, and how they are written."""

from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.attributes import (
    LINKS,
    LOOSE_LINKS,
    attribute,
    cell_measures,
    grid_mappings,
    linked,
    text_attribute,
)
from gridspline_cli.fields.cf.categories import FLAG_ATTRIBUTES, missing_flags
from gridspline_cli.fields.cf.packing import STORAGE, declare_given_fills
from gridspline_cli.fields.variables.grid_attributes import NODE_ATTRIBUTES

_RANGES = ("actual_range", "unpacked_valid_range", "data_min", "data_max", "vmin", "vmax")
_PRECISION = ("least_significant_digit", "precision", "_ChunkSizes", "_Netcdf4Dimid")
#: CF wants these in the type of their variable, which Zarr's JSON does not keep.
_OF_OWN_TYPE = {
    "flag_values",
    "flag_masks",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
}
#: How NCAR's older files name the terms of their hybrid levels.
_NAMING = ("A_var", "B_var", "P0_var", "PS_var")


def fresh_attributes(variable: xr.Variable) -> dict[str, Any]:
    """A variable's attributes, without those about how it was stored or what range it had."""
    stale = (*STORAGE, *_RANGES, *_PRECISION, *(FLAG_ATTRIBUTES if missing_flags(variable) else ()))
    return {
        key: value
        for key, value in variable.attrs.items()
        if key not in stale and not NODE_ATTRIBUTES.fullmatch(str(key))
    }


def fresh_encoding(variable: xr.Variable) -> dict[str, Any]:
    """The attributes that xarray has moved to a variable's encoding, and that still hold."""
    keys = (*LINKS, *LOOSE_LINKS, "units", "calendar")
    return {key: variable.encoding[key] for key in keys if key in variable.encoding}


def coordinate_variable(
    dataset: xr.Dataset, coordinate: Coordinate, dim: str, numbers: Array
) -> xr.Variable:
    """New places along an axis, described as its old nodes were."""
    old = dataset.variables.get(coordinate.name, xr.Variable((), 0))
    values = coordinate.as_stored(numbers)
    encoding = {**fresh_encoding(old), "_FillValue": None}
    if values.dtype.kind in "MO" and "units" in encoding:
        encoding["dtype"] = np.dtype(np.float64)  # the old units may not count the new dates
    attrs = fresh_attributes(old)
    if coordinate.date_code and coordinate.time_units:  # the new nodes are not coded
        attrs = {key: value for key, value in attrs.items() if key != "long_name"}
        attrs |= {"units": coordinate.units, "calendar": coordinate.time_units.calendar}
    if coordinate.labels is not None:
        attrs.pop("_Encoding", None)
    return xr.Variable(dim, values, attrs, encoding)


def assembled(
    dataset: xr.Dataset, variables: dict[str, xr.Variable], coords: Collection[str]
) -> xr.Dataset:
    """A result of `dataset` that holds these variables, and whose attributes name no other."""
    variables = {name: variable.copy(deep=False) for name, variable in variables.items()}
    gone = set(dataset.variables) - set(variables)
    for variable in variables.values():
        declare_given_fills(variable)
        for store in (variable.encoding, variable.attrs):
            for key in {*LINKS, *LOOSE_LINKS} & set(store):
                link = xr.Variable((), 0, {key: store[key]})
                if kept := _surviving_link(link, key, variables, gone):
                    store[key] = kept
                else:
                    del store[key]
        for key in _NAMING:
            if text_attribute(variable, key) in gone:
                del variable.attrs[key]
    result = xr.Dataset(variables, attrs=dict(dataset.attrs))
    result = result.set_coords([name for name in coords if name in variables])
    if "coordinates" in result.attrs:
        names = str(result.attrs["coordinates"]).split()
        result.attrs["coordinates"] = " ".join(name for name in names if name in variables)
    unlimited = set(dataset.encoding.get("unlimited_dims", ())) & set(result.dims)
    result.encoding = {"unlimited_dims": unlimited}
    return result


def written_attributes(variable: xr.Variable) -> dict[str, Any]:
    """The attributes that a file is to have, but for the fill value, which formats keep apart."""
    attrs = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
    for key in _OF_OWN_TYPE & set(attrs) if variable.dtype.kind in "iu" else ():
        numbers = np.asarray(attrs[key])
        if numbers.dtype.kind in "iu" and np.array_equal(numbers.astype(variable.dtype), numbers):
            attrs[key] = numbers.astype(variable.dtype)
    if "coordinates" in variable.encoding:
        attrs.setdefault("coordinates", variable.encoding["coordinates"])
    return attrs


def fill_value(variable: xr.Variable) -> Any:
    """A variable's fill value, if it has one that its type can hold."""
    fill, kind = attribute(variable, "_FillValue"), variable.dtype.kind
    if fill is None or kind not in "iuf":
        return None
    given = np.asarray(fill)
    with np.errstate(invalid="ignore", over="ignore"):
        typed = given.astype(variable.dtype)
    # Packing tools leave a float's fill value, such as 1e37, on the integers that they make.
    is_lost = kind != "f" and given.dtype.kind == "f" and (typed != given).any()
    return None if is_lost else typed[()]


def add_history(result: xr.Dataset, command: str) -> None:
    """Put a command at the top of the history."""
    entry = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command}"
    older = [str(line) for line in np.ravel(result.attrs.get("history", ())) if str(line).strip()]
    result.attrs["history"] = "\n".join([entry, *older])


def _surviving_link(variable: xr.Variable, key: str, kept: Collection[str], gone: set[Any]) -> str:
    """A link without the variables that are gone; "" if nothing useful is left of it."""
    if key == "grid_mapping":
        mappings = {m: names for m, names in grid_mappings(variable).items() if m in kept}
        parts = [
            f"{mapping}: {' '.join(names)}" if names else mapping
            for mapping, names in mappings.items()
            if set(names) <= set(kept)
        ]
        return " ".join(parts)
    if key == "cell_measures":  # CF lets these live in another file
        pairs = cell_measures(variable).items()
        return " ".join(f"{measure}: {name}" for measure, name in pairs if name not in gone)
    if key == "formula_terms":  # a formula that lacks a term is no formula
        return text_attribute(variable, key) if set(linked(variable, [key])) <= set(kept) else ""
    return " ".join(name for name in linked(variable, [key]) if name in kept)
