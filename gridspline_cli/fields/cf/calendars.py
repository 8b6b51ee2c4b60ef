"""CF's calendars: their names, and a running count of the days in each."""

import warnings
from typing import Any

import cftime
import xarray as xr

from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.units import DAY, tick_of

#: Spellings that cftime lacks. Leap seconds are not counted in any calendar.
_SPELLINGS = {**dict.fromkeys(("", "gregorian", "utc", "tai"), "standard"), "no_leap": "noleap"}
_SYNONYMS = {"365_day": "noleap", "366_day": "all_leap"}
#: The days in a year, for the calendars in which all years are equal.
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366}
#: UDUNITS' years of a fixed length, in days.
_FIXED_YEARS = {"common_year": 365, "leap_year": 366, "julian_year": 365.25}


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
    if year == 0 and calendar in ("standard", "julian"):
        raise ValueError("the calendar has no year 0")
    with warnings.catch_warnings(action="ignore"):  # cftime warns of years before 1
        return int(cftime.datetime(year, month, day, calendar=calendar).toordinal())


def date_of_day(calendar: str, number: Any) -> Any:
    """The midnight that begins the day with this `day_number`, as cftime's date."""
    with warnings.catch_warnings(action="ignore"):
        return cftime.datetime.fromordinal(int(number) - 0.5, calendar=calendar)  # it counts noons
