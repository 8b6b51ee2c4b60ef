"""The numbers that a file stores for a variable: their type, and how they are scaled."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf import valid_range
from gridspline_cli.fields.cf.attributes import attribute, numbers_in


class Scaling(NamedTuple):
    """value = number * scale + offset."""

    scale: float
    offset: float

    def value(self, number: Any) -> Any:
        return number * self.scale + self.offset

    def number(self, value: Any) -> Any:
        return (value - self.offset) / self.scale


def packing_factor(store: Any, key: str) -> Any:
    """A scale factor or an offset, in its own type."""
    numbers = numbers_in(store, key)
    if not numbers and isinstance(text := store.get(key), str | bytes) and text.strip():
        raise DataError(f"the attribute {key} is {text!r}; it must be a number")
    return numbers[0] if numbers else None


def scaling_in(store: Any) -> Scaling:
    """The packing in a variable's attributes or encoding; (1, 0) if there is none."""
    scale, offset = (packing_factor(store, key) for key in ("scale_factor", "add_offset"))
    return Scaling(float(scale or 1), float(offset or 0))


def decoded_integers(variable: xr.Variable) -> Scaling | None:
    """The packing that xarray applied, if it made this variable's floats from integers."""
    was_integer = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iu"
    if variable.dtype.kind != "f" or not was_integer or valid_range.has_mixed_packings(variable):
        return None
    if "scale_factor" in variable.attrs or "add_offset" in variable.attrs:
        return None
    # Files that were unpacked to be joined keep a type in their encoding, but none of these.
    marks = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    is_decoded = not marks.isdisjoint(variable.encoding)
    return scaling_in(variable.encoding) if is_decoded else None


def meant_type(variable: xr.Variable, in_file: np.dtype[Any]) -> np.dtype[Any]:
    """The type of the stored numbers: unsigned, if `_Unsigned` or the valid range says so."""
    marked = str(attribute(variable, "_Unsigned")).lower()
    implied = valid_range.implies_unsigned(valid_range.stated_limits(variable), in_file)
    if in_file.kind == "i" and (marked == "true" or (implied and marked != "false")):
        return np.dtype(f"u{in_file.itemsize}")
    if in_file.kind == "u" and marked == "false" and variable.dtype.kind == "f":
        return np.dtype(f"i{in_file.itemsize}")  # as xarray has read it
    return in_file


def as_stored_number(number: Any, stored: np.dtype[Any]) -> Any:
    """An attribute as the stored numbers would hold it, whatever type it was given."""
    if number is None:
        return None
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return stored.type(number)
    if stored.kind == "u" and np.asarray(number).dtype.kind == "i" and number < 0:
        return int(number) + 2 ** (8 * stored.itemsize)
    return np.asarray(number).item()
