"""A time axis' numbers as dates in its own calendar, and back.

`TimeUnits` does this for CF's "UNIT since DATE", in any of CF's calendars. `decoded_dates` first
brings to that form an axis that codes its dates in digits, as 20240131.5.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.errors import DataError, UnreadableValue
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.coordinates import coordinate_kind, holds_dates
from gridspline_cli.fields.cf.packing import STORAGE, coordinate_values
from gridspline_cli.fields.cf.units import DAY, TICKS, measure_of, split_since, tick_of, units_of
from gridspline_cli.fields.text import Date, reference_date

# --- Calendars: their names, and a running count of the days in each

#: Spellings that cftime lacks. Leap seconds are not counted in any calendar.
_SPELLINGS = {**dict.fromkeys(("", "gregorian", "utc", "tai"), "standard"), "no_leap": "noleap"}
_SYNONYMS = {"365_day": "noleap", "366_day": "all_leap"}
#: The days in a year, for the calendars in which all years are equal.
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366}
#: UDUNITS' years of a fixed length, in days.
_FIXED_YEARS = {"common_year": 365, "leap_year": 366, "julian_year": 365.25}
_NO_YEAR_ZERO = ("standard", "julian")


def calendar_of(variable: xr.Variable) -> str:
    """The calendar that a variable's attributes name, as cftime spells it."""
    name = text_attribute(variable, "calendar").lower()
    return _SPELLINGS.get(name, name)


def same_calendar(*names: str) -> bool:
    """Whether calendars give the same dates. The two Gregorian ones do, from October 1582 on."""
    spelled = {_SPELLINGS.get(name.lower(), name.lower()) for name in names}
    distinct = {_SYNONYMS.get(name, name) for name in spelled}
    return len(distinct) < 2 or distinct == {"standard", "proleptic_gregorian"}


def tick_in(calendar: str, unit: str) -> int | None:
    """The nanoseconds in a unit of time, or None if in this calendar it has no one length."""
    word, calendar = unit.lower().removesuffix("s"), _SYNONYMS.get(calendar, calendar)
    if word == "month" and calendar == "360_day":
        return 30 * DAY
    if days := _YEAR_DAYS.get(calendar) if word in ("year", "yr") else _FIXED_YEARS.get(word):
        return round(days * 4) * DAY // 4
    return tick_of(unit)


def day_number(calendar: str, year: int, month: int, day: int) -> int:
    """A date's place in the count of its calendar's days; `ValueError` if there is no such date."""
    if year == 0 and calendar in _NO_YEAR_ZERO:
        raise ValueError("the calendar has no year 0")
    with warnings.catch_warnings(action="ignore"):  # cftime warns of years before 1
        return int(cftime.datetime(year, month, day, calendar=calendar).toordinal())


_DAY_OF_1970 = float(day_number("proleptic_gregorian", 1970, 1, 1))


def date_of_day(calendar: str, number: Any) -> Any:
    """The midnight that begins the day with this `day_number`, as cftime's date; or an array."""
    # cftime walks to a date month by month, which from its own day 0 takes milliseconds.
    days = np.asarray(number, np.int64) - day_number(calendar, 2000, 1, 1)
    with warnings.catch_warnings(action="ignore"):
        return cftime.num2date(days, "days since 2000-01-01", calendar) if days.size else days


# --- Times since a date


@dataclass(frozen=True)
class TimeUnits:
    """CF's "UNIT since DATE" in one calendar: turns dates into an axis' numbers, and back.

    An instant is held as two integers, a day of the calendar and the nanoseconds into that day,
    since neither datetime64 nor float64 spans the years of climate runs at that precision. A date
    from another calendar is taken by its year, month and day, not by the time that has elapsed.
    """

    #: The unit as it is spelled, and its length in nanoseconds.
    unit: str
    tick: int
    calendar: str
    #: The instant of the number 0: its `day_number`, and the nanoseconds from that midnight.
    day: int = 0
    nanoseconds: int = 0
    #: What is taken from stored integers that are too large for float64, to give the numbers.
    zero: int = 0

    @classmethod
    def of(cls, variable: xr.Variable) -> "TimeUnits | None":
        """The units of a variable that holds dates, or has CF units that can be decoded.

        Months and years of no fixed length, and calendars of a file's own making, give None.
        """
        if holds_dates(variable):
            return cls._of_dates(variable)
        (unit, reference), calendar = split_since(units_of(variable)), calendar_of(variable)
        tick = tick_in(calendar, unit)
        if not reference or not tick or "month_lengths" in variable.attrs:
            return None
        try:
            date = reference_date(reference)
            time_units = cls(
                unit, tick, calendar, day_number(calendar, *date[:3]), date.nanoseconds
            )
        except (ValueError, OverflowError):
            return None
        if variable.dtype.kind in "iu" and variable.size and tick < TICKS["s"]:
            zero = int(variable[(0,) * variable.ndim].values)
            if abs(zero) > 2**52:
                later, rest = divmod(time_units.nanoseconds + zero * tick, DAY)
                return replace(time_units, day=time_units.day + later, nanoseconds=rest, zero=zero)
        return time_units

    @classmethod
    def _of_dates(cls, variable: xr.Variable) -> "TimeUnits":
        """Units that count from the first date that is not missing."""
        unit = split_since(units_of(variable))[0]
        unit = unit if unit.lower() in TICKS else "seconds"
        dates = variable.values.ravel()
        first = next(
            (dates[k : k + 1] for k, x in enumerate(dates) if x is not None and x == x), None
        )
        if first is None:
            first = np.array(["1970-01-01"], "M8[s]")
        calendar = getattr(first[0], "calendar", "proleptic_gregorian")
        time_units = cls(unit, TICKS[unit.lower()], calendar)
        days, nanoseconds = time_units._instants(first)
        return replace(time_units, day=int(days[0]), nanoseconds=int(nanoseconds[0]))

    def numbers(self, dates: Array | Sequence[Date]) -> Floats:
        """The numbers of datetime64s, date objects or `Date`s, NaN for a missing one."""
        days, nanoseconds = self._instants(dates)
        whole = (days - self.day) * DAY
        nanoseconds = nanoseconds - self.nanoseconds
        if DAY % self.tick:
            return (whole + nanoseconds) / self.tick
        return (days - self.day) * (DAY // self.tick) + nanoseconds / self.tick

    def converted(self, numbers: Floats, other: "TimeUnits") -> Floats:
        """Numbers in `other` units, of the same calendar, as numbers in these."""
        shift = (other.day - self.day) * DAY + other.nanoseconds - self.nanoseconds
        return (numbers * (other.tick / TICKS["s"]) + shift / TICKS["s"]) / (self.tick / TICKS["s"])

    def texts(self, numbers: Floats) -> list[str]:
        """ISO 8601, with decimals of a second only if some date needs them."""
        known = np.isfinite(numbers)
        days, nanoseconds = self._split(np.where(known, numbers, 0))
        unique, inverse = np.unique(days, return_inverse=True)
        midnights = date_of_day(self.calendar, unique)
        dates = [f"{d.year:04}-{d.month:02}-{d.day:02}" for d in midnights]
        unit = _coarsest_unit(nanoseconds)
        stamps = np.datetime_as_string((nanoseconds // TICKS[unit]).astype(f"M8[{unit}]"))
        rows = zip(inverse.tolist(), stamps.tolist(), known.tolist(), strict=True)
        return [dates[day] + stamp[10:] if is_known else "NaN" for day, stamp, is_known in rows]

    def dates(self, numbers: Floats, like: np.dtype[Any]) -> Array:
        """datetime64s if `like` is their type, else cftime's dates."""
        known = np.isfinite(numbers)
        days, nanoseconds = self._split(np.where(known, numbers, 0))
        if like.kind != "M":
            times = (nanoseconds // 1000).astype("m8[us]").tolist()
            # Through num2date, as only it gives the class of the calendar, which xarray indexes.
            since = f"days since {date_of_day(self.calendar, self.day).isoformat()}"
            midnights = cftime.num2date(days - self.day, since, self.calendar)
            dates = [midnight + time for midnight, time in zip(midnights, times, strict=True)]
            return np.where(known, np.array(dates, object), np.array(None))
        unit = _coarsest_unit(nanoseconds)
        times = (nanoseconds // TICKS[unit]).astype(f"m8[{unit}]")
        stamps = (days - day_number(self.calendar, 1970, 1, 1)).astype("M8[D]") + times
        return np.where(
            known, stamps.astype(np.result_type(like, stamps)), np.datetime64("NaT", "s")
        )

    def year_from(self, start: float) -> float:
        """The length of the year that begins at `start`."""
        first = date_of_day(self.calendar, self._split(np.array([start]))[0][0])
        ends = [day_number(self.calendar, first.year + k, first.month, 1) for k in (0, 1)]
        return (ends[1] - ends[0]) * DAY / self.tick

    def month_starts(self, low: float, high: float, count: int) -> Floats:
        """Between two times, the start of every `count`th month from the first's, or of years."""
        ends = [date_of_day(self.calendar, day) for day in self._split(np.array([low, high]))[0]]
        first, last = (12 * date.year + date.month - 1 for date in ends)
        months = range(first - (0 if count % 12 else first % 12) + count, last + 1, count)
        starts = self.numbers([Date(month // 12, month % 12 + 1, 1, 0) for month in months])
        return starts[(starts > low) & (starts < high)]

    def in_year_from(self, start: float, numbers: Floats) -> Floats:
        """The same months, days and times in the year that begins at `start`."""
        first = date_of_day(self.calendar, self._split(np.array([start]))[0][0])
        days, inverse = np.unique(self._split(numbers)[0], return_inverse=True)
        moves = []
        for day, date in zip(days, date_of_day(self.calendar, days), strict=True):
            year = first.year + ((date.month, date.day) < (first.month, first.day))
            if year == 0 and self.calendar in _NO_YEAR_ZERO:
                year = 1
            moves.append(day_number(self.calendar, year, date.month, 1) + date.day - 1 - day)
        return numbers + np.array(moves)[inverse] * (DAY / self.tick)

    def _instants(self, dates: Array | Sequence[Date]) -> tuple[Floats, Array]:
        """Each date's day, NaN if it has none, and its nanoseconds into that day."""
        if isinstance(dates, np.ndarray) and dates.dtype.kind == "M":
            midnights = dates.astype("M8[D]")
            nanoseconds = (dates - midnights).astype("m8[ns]").astype(np.int64)
            if self.calendar == "proleptic_gregorian" and not np.isnat(dates).any():  # NumPy's own
                return midnights.astype(np.float64) + _DAY_OF_1970, nanoseconds
            unique, index, inverse = np.unique(midnights, return_index=True, return_inverse=True)
            parts = [None if np.isnat(day) else str(day).rsplit("-", 2) for day in unique]
            days = np.array(list(map(self._day_of, parts, index)), float)
            return days[inverse], np.where(np.isnat(dates), 0, nanoseconds)
        spelled = [date if isinstance(date, Date) else _as_date(date) for date in dates]
        known: dict[Any, float] = {}
        for row, date in enumerate(spelled):
            if (fields := date and date[:3]) not in known:
                known[fields] = self._day_of(fields, row)
        days = np.array([known[date and date[:3]] for date in spelled], float)
        return days, np.array([date.nanoseconds if date else 0 for date in spelled], np.int64)

    def _day_of(self, fields: Any, index: Any) -> float:
        """The number of the day (year, month, day), or NaN for None. `index` is for an error."""
        if fields is None:
            return np.nan
        year, month, day = map(int, fields)
        try:
            return day_number(self.calendar, year, month, day)
        except ValueError:
            raise UnreadableValue(
                f"the {self.calendar} calendar has no date {year:04}-{month:02}-{day:02}",
                int(index),
            ) from None

    def _split(self, numbers: Floats) -> tuple[Indices, Indices]:
        """Each number's day, and its nanoseconds into that day.

        They are rounded to the power of ten that float64 can tell apart, so that a third of a day
        is 08:00:00, not 07:59:59.999997. Four roundings allow for the sums that gave the number.
        """
        days = np.floor(numbers * (self.tick / DAY))
        rest = (numbers - days * (DAY / self.tick)) * self.tick
        blur = 4 * np.spacing(max(np.abs(numbers).max(initial=0), DAY / self.tick)) * self.tick
        grain = int(10 ** np.clip(np.ceil(np.log10(blur)), 0, 9))
        nanoseconds = np.round(rest / grain).astype(np.int64) * grain + self.nanoseconds
        return days.astype(np.int64) + nanoseconds // DAY + self.day, nanoseconds % DAY


def _coarsest_unit(nanoseconds: Indices) -> str:
    """The largest of NumPy's units, up to a second, that holds all these times exactly."""
    return next(u for u in ("s", "ms", "us", "ns") if not (nanoseconds % TICKS[u]).any())


def _as_date(date: Any) -> Date | None:
    """A date object of Python, pandas or cftime as a `Date`; None if it is missing."""
    if date is None or date != date:
        return None
    hour, minute, second, microsecond, nanosecond = (
        getattr(date, key, 0) for key in ("hour", "minute", "second", "microsecond", "nanosecond")
    )
    if getattr(date, "tzinfo", None):
        second -= int(date.utcoffset().total_seconds())
    nanoseconds = (((hour * 60 + minute) * 60 + second) * 10**6 + microsecond) * 1000 + nanosecond
    return Date(date.year, date.month, date.day, nanoseconds)


# --- Months or years since a date, which have no one length


def in_days(variable: xr.Variable, numbers: Floats) -> tuple[Floats, str] | None:
    """Numbers in a variable's "months since" or "years since", as days and their units.

    Months are the calendar's, and a fraction is a part of its own month or year. It gives None if
    the variable has other units.
    """
    unit, reference = split_since(units_of(variable))
    months = {"month": 1, "mon": 1, "year": 12, "yr": 12}.get(unit.lower().removesuffix("s"))
    units = f"days since {reference}"
    days = TimeUnits.of(xr.Variable((), 0.0, variable.attrs | {"units": units}))
    if not months or not days or TimeUnits.of(variable) or not np.isfinite(numbers).all():
        return None
    year, month, day, _ = reference_date(reference)

    def after(count: float) -> int:
        first = 12 * year + month - 1 + months * int(count)
        start, end = (day_number(days.calendar, k // 12, k % 12 + 1, 1) for k in (first, first + 1))
        return min(start + day, end) - 1 - days.day  # from the 31st, a short month's last day

    whole = np.unique([np.floor(numbers), np.floor(numbers) + 1])
    return np.interp(numbers, whole, list(map(after, whole))), units


# --- Dates that are coded in the digits of a number, as 20240131.5, 202401 or 2024013118
#
# Such numbers are no linear axis: halfway from 20240131 to 20240201 is not 20240166. CDO writes
# them with units such as ``day as %Y%m%d.%f``; other files give no units, or only say "YYYYMMDD".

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
