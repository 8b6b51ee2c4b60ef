"""Fitting names, attributes and values to what NetCDF can hold."""

import json
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError
from gridspline_cli.fields.variables.result_metadata import fill_value, written_attributes

#: The library writes these attributes itself, and refuses them from others.
_RESERVED = ("_NCProperties", "_IsNetcdf4", "_SuperblockVersion", "_Netcdf4Dimid")
#: CF's names for those of NumPy's units of time that it can count in; all others become seconds.
_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}
#: The dates that are searched for the day from which to count.
_FIRST_DATES = 1024


def legal_name(name: object) -> str:
    """The nearest name that NetCDF allows, in the Unicode form in which it stores names."""
    text = unicodedata.normalize("NFC", str(name).strip())
    return re.sub(r"^(?=\W)|[/\x00-\x1f\x7f\ud800-\udfff]", "_", text) or "_"


def coordinate_name(name: object) -> str:
    """A legal name that can also stand in a `coordinates` attribute, which is a list of words.

    >>> coordinate_name("Station name")
    'Station_name'
    """
    return re.sub(r"[\s,:]+", "_", legal_name(name))


def storable_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes in types that NetCDF has. Those of Zarr may be any JSON, and are kept as that."""
    stored = {}
    for key, value in attrs.items():
        if isinstance(value, str):  # the history may hold a path that is not UTF-8
            value = value.encode(errors="backslashreplace").decode()
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.asarray(None)
        is_plain = array.dtype.kind in "iufSU" and array.ndim < 2
        if key not in _RESERVED:
            stored[legal_name(key)] = value if is_plain else json.dumps(value, default=str)
    return stored


@dataclass(frozen=True)
class StoredForm:
    """The type and attributes that one variable has in a NetCDF file."""

    #: Text of any length is `object`.
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    #: For dates and durations, which are stored as numbers: what 0 and a step of 1 stand for.
    time_scale: tuple[Any, np.timedelta64] | None = None

    def stored(self, values: Array) -> Array:
        """Values as the file holds them. Most need no change, and are not copied."""
        if self.time_scale:
            zero, step = self.time_scale
            return np.asarray((values - zero) / step)
        if self.dtype.kind == "O" and values.dtype.kind == "S":
            values = np.strings.decode(values, "utf-8", "replace")
        return np.asarray(values, self.dtype)


def stored_forms(dataset: xr.Dataset) -> dict[str, StoredForm]:
    """How each variable is to be stored. All dates share their units, as bounds must."""
    dates = [variable for variable in dataset.variables.values() if variable.dtype.kind == "M"]
    return {str(name): _form(str(name), v, dates) for name, v in dataset.variables.items()}


def _form(name: str, variable: xr.Variable, dates: list[xr.Variable]) -> StoredForm:
    attrs, dtype = written_attributes(variable), variable.dtype
    if dtype.kind in "cV":
        raise CallError(
            f"NetCDF cannot hold {name}, of type {dtype}; write .npy, which holds one variable"
        )
    if dtype.kind in "Mm":
        return _time_form(attrs, dtype, dates)
    if dtype.kind in "OUT" or (dtype.kind == "S" and dtype.itemsize > 1):
        return StoredForm(np.dtype(object), attrs)
    if dtype.kind == "b":
        return StoredForm(np.dtype("i1"), attrs | {"dtype": "bool"})  # xarray's convention
    if dtype.kind == "f":  # NetCDF has no half or extended precision
        dtype = np.dtype("f4" if dtype.itemsize <= 4 else "f8")
    dtype = np.dtype(dtype.str[1:])  # in the machine's byte order
    if (fill := fill_value(variable)) is not None:
        attrs = {"_FillValue": np.asarray(fill, dtype), **attrs}
    return StoredForm(dtype, attrs)


def _time_form(attrs: dict[str, Any], dtype: np.dtype[Any], dates: list[xr.Variable]) -> StoredForm:
    """CF time in float64, with NaN for NaT. Counting from the first day keeps nanoseconds apart."""
    code: Any = np.datetime_data(
        dtype if dtype.kind == "m" else np.result_type(*(v.dtype for v in dates))
    )[0]
    if dtype.kind == "m" and code in ("M", "Y"):  # of no fixed length
        units = "months" if code == "M" else "years"
        scale = (np.timedelta64(0, code), np.timedelta64(1, code))
        return StoredForm(np.dtype("f8"), attrs | {"units": units}, scale)
    if code not in _TIME_UNITS:
        code = "D" if code in ("W", "M", "Y") else "s"
    step, units = np.timedelta64(1, code), _TIME_UNITS[code]
    if dtype.kind == "m":
        described = {"units": units, "dtype": "timedelta64[ns]"}  # the second is for xarray
        return StoredForm(np.dtype("f8"), attrs | described, (0 * step, step))
    first = dates[0][(slice(_FIRST_DATES),) * dates[0].ndim].values.astype("M8[D]").ravel()
    day = next(iter(first[~np.isnat(first)]), np.datetime64("1970-01-01"))
    described = {"units": f"{units} since {day} 00:00:00", "calendar": "proleptic_gregorian"}
    return StoredForm(np.dtype("f8"), attrs | described, (day, step))
