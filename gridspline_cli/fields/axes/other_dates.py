"""Dates that an axis has beside its own coordinate: a forecast's `valid_time`, WRF's `Times`."""

import re
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.errors import DataError, UnreadableValue
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.coordinate_kinds import bare_name, kind_from_name
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.variable_roles import is_text, texts_of
from gridspline_cli.fields.text.dates import DateReader
from gridspline_cli.fields.text.quantities import parse_number

_DATE_NAMES = ("valid_time", "times", "xtime")  # the last is MPAS' text


def is_valid_time(name: str, variable: xr.Variable) -> bool:
    """Whether a variable is meant as the time at which the data holds."""
    standard_name = text_attribute(variable, "standard_name")
    is_named = bare_name(name) in _DATE_NAMES or kind_from_name(name) == "time"
    return standard_name == "time" or (is_named and standard_name != "forecast_reference_time")


def dates_along(dataset: xr.Dataset, dim: str, own: str | None) -> str | None:
    """The variable, other than its `own` coordinate, that gives the date of each node of `dim`."""
    for name, variable in dataset.variables.items():
        if name == own or variable.dims[:1] != (dim,) or not is_valid_time(str(name), variable):
            continue
        if is_text(variable) and variable.size:
            if re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", texts_of(variable[:1])[0]):
                return str(name)
        elif variable.ndim == 1 and TimeUnits.of(variable):
            return str(name)
    return None


def as_time_coordinate(name: str, variable: xr.Variable) -> xr.Variable:
    """A variable of dates that is text, as numbers with CF's units. Any other stays as it is."""
    if not is_text(variable):
        return variable
    texts = texts_of(variable)
    units = f"seconds since {texts[0][:10]}"
    attrs = {"standard_name": "time", "units": units, "calendar": "proleptic_gregorian"}
    try:
        if not (time_units := TimeUnits.of(xr.Variable((), 0.0, attrs))):
            raise UnreadableValue(f"{texts[0]!r} is not a date")
        return xr.Variable(variable.dims[:1], time_units.numbers(DateReader()(texts)), attrs)
    except UnreadableValue as error:
        raise DataError(f"{name} cannot be read at index {error.index}: {error}") from None


def is_plain_number(sample: Any) -> bool:
    """Whether what was given for an axis is a number, or a list or range of them, and no date."""
    if isinstance(sample, slice):
        return all(is_plain_number(x) for x in (sample.start, sample.stop) if x is not None)
    values = np.ravel(np.asarray(sample, object) if isinstance(sample, tuple) else sample)
    first = next((x for x in values if x is not None and x == x and str(x).strip()), None)
    if first is None or values.dtype.kind in "Mm":
        return False
    # Eight digits, or a year before a slash, begin a date.
    is_date = re.match(r"\s*([0-9]{8}|[12][0-9]{3}/[01]?[0-9]/)", str(first))
    return not is_date and all(
        parse_number(part) is not None for part in re.split("[/,]", str(first))
    )
