"""Dates that are coded in the digits of a number, as 20240131.5, 202401 or 2024013118.

Such numbers are no linear axis: halfway from 20240131 to 20240201 is not 20240166. CDO writes them
with units such as ``day as %Y%m%d.%f``; other files give no units, or only say "YYYYMMDD".
"""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import DataError, UnreadableValue
from gridspline_cli.fields.cf.calendars import calendar_of, day_number
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind
from gridspline_cli.fields.cf.packing import STORAGE, coordinate_values
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import DAY, TICKS, measure_of, split_since, units_of

#: The forms, by the number of digits before the point.
_FORMS = {
    6: "YYYYMM",
    7: "YYYYDDD",
    8: "YYYYMMDD",
    10: "YYYYMMDDhh",
    12: "YYYYMMDDhhmm",
    14: "YYYYMMDDhhmmss",
}
#: For each field of a time of day, its nanoseconds, and how many make the next larger field.
_CLOCK = {"hh": (TICKS["h"], 24), "mm": (TICKS["min"], 60), "ss": (TICKS["s"], 60)}
_DECLARED = re.compile(r"%Y(?:-?%m)|yyyy-?(?:mm|ddd)", re.I)
#: Where no units say so, only numbers within these years are taken for dates.
_LIKELY_YEARS = range(1700, 2400)


@dataclass(frozen=True)
class DateCode:
    """One way to code dates. Decimals are a fraction of the last field, as of a day or a month."""

    form: str

    def numbers(self, codes: Array, time_units: TimeUnits) -> Floats:
        """Coded dates as numbers in `time_units`. NaN stays NaN.

        A code may have more fields than the form, as a day has on an axis of months.
        """
        unique, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
        numbers = np.full(len(unique), np.nan)
        for k in sorted(np.flatnonzero(np.isfinite(unique)), key=first.__getitem__):
            code = float(unique[k])
            digits = str(int(code)).zfill(len(self.form))  # model years begin at 0001
            try:
                day, nanoseconds = _instant(digits, code % 1, time_units.calendar)
            except (ValueError, KeyError):
                raise UnreadableValue(
                    f"{code:.14g} is not a date of the form {self.form}; write it as 2001-12-31",
                    int(first[k]),
                ) from None
            elapsed = (day - time_units.day) * DAY + nanoseconds - time_units.nanoseconds
            numbers[k] = elapsed / time_units.tick
        return numbers[inverse]


def declares_coded_dates(variable: xr.Variable) -> bool:
    """Whether a variable's units or description say that it holds coded dates."""
    text = f"{units_of(variable)} {variable.attrs.get('long_name', '')}"
    return not split_since(units_of(variable))[1] and bool(_DECLARED.search(text))


def decoded_dates(name: str, variable: xr.Variable) -> tuple[xr.Variable, DateCode] | None:
    """A 1-D variable of coded dates in CF's "days since", and its code; None for any other."""
    if variable.ndim != 1 or not variable.size or variable.dtype.kind not in "iuf":
        return None
    declared, units = declares_coded_dates(variable), units_of(variable)
    is_time = coordinate_kind(name, variable) == "time" or re.search("time|date|yyyy", name.lower())
    if not declared and not (is_time and not measure_of(units) and not split_since(units)[1]):
        return None
    start = float(coordinate_values(variable[:1])[0])
    form = _form(start, units, declared)
    if not form and not declared:
        return None
    codes, calendar = coordinate_values(variable), calendar_of(variable)
    if codes.dtype == np.float32 and start > 2**24:
        raise DataError(
            f"{name} codes dates in float32, which has too few digits to tell them apart; "
            "--coord can replace its nodes"
        )
    try:
        if not form:
            raise ValueError(f"{start:.14g} is not a date")
        year = int(str(int(start)).zfill(len(form))[:4])
        attrs = {key: value for key, value in variable.attrs.items() if key not in STORAGE}
        attrs |= {"units": f"days since {year:04}-01-01", "calendar": calendar}
        origin = TimeUnits("days", DAY, calendar, day_number(calendar, year, 1, 1))
        days = DateCode(form).numbers(codes, origin)
    except ValueError as error:
        if not declared:
            return None
        raise DataError(
            f"{name} is said to hold coded dates, but {str(error).partition(';')[0]}; "
            "--coord can replace its nodes"
        ) from None
    # Counting a year's days may give the same numbers as a simulation's steps.
    if form == "YYYYDDD" and not declared and np.ptp(codes // 1000) == 0:
        return None
    return xr.Variable(variable.dims, days, attrs), DateCode(form)


def _form(code: float, units: str, declared: bool) -> str | None:
    """The form of an axis' codes, told by CDO's units or by the digits of the first."""
    if cdo := re.search(r"%Y%m(%d)?(\.%f)?$", units):
        return _FORMS[8 if cdo[1] else 6]
    digits = str(int(code)) if np.isfinite(code) and code > 0 else "0"
    if declared and units.upper() in ("YYYYMM", "YYYYDDD", "YYYYMMDD") and len(digits) < len(units):
        return units.upper()
    return _FORMS.get(len(digits)) if declared or int(digits[:4]) in _LIKELY_YEARS else None


def _instant(digits: str, fraction: float, calendar: str) -> tuple[int, int]:
    """The day that a code names, and the nanoseconds from its midnight."""
    form, year = _FORMS[len(digits)], int(digits[:4])
    if form == "YYYYDDD":
        day, length = day_number(calendar, year, 1, 1) + int(digits[4:]) - 1, DAY
        if int(digits[4:]) < 1 or day >= day_number(calendar, year + 1, 1, 1):
            raise ValueError(digits)
    elif form == "YYYYMM":
        month = int(digits[4:])
        day = day_number(calendar, year, month, 1)
        length = (day_number(calendar, year + month // 12, month % 12 + 1, 1) - day) * DAY
    else:
        day, length = day_number(calendar, year, int(digits[4:6]), int(digits[6:8])), DAY
    nanoseconds = 0
    for start in range(8, len(digits), 2):
        length, most = _CLOCK[form[start : start + 2]]
        count = int(digits[start : start + 2])
        if count >= most + (start == 8):  # hour 24 ends a day
            raise ValueError(digits)
        nanoseconds += count * length
    # Beside eight digits, float64 holds a fraction of a day to under a millisecond.
    return day, nanoseconds + round(fraction * length / TICKS["s"]) * TICKS["s"]
