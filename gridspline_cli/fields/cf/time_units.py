"""A time axis' numbers as dates in its own calendar, and back."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.cf.attributes import text_attribute
from gridspline_cli.fields.cf.coordinate_kinds import holds_dates
from gridspline_cli.fields.cf.units import DAY, TICKS, split_since, units_of
from gridspline_cli.fields.text.dates import Date, reference_date

#: CF's other names for calendars. Leap seconds are not counted in any.
_CALENDAR_NAMES = {
    **dict.fromkeys(("", "gregorian", "utc", "tai"), "standard"),
    **dict.fromkeys(("365_day", "no_leap"), "noleap"),
    "366_day": "all_leap",
}


def calendar_of(variable: xr.Variable) -> str:
    """The calendar that a variable's attributes name, in one spelling."""
    name = text_attribute(variable, "calendar").lower()
    return _CALENDAR_NAMES.get(name, name)


def same_calendar(*names: str) -> bool:
    """Whether calendars give the same dates. The two Gregorian ones do, from October 1582 on."""
    spelled = {_CALENDAR_NAMES.get(name.lower(), name.lower()) for name in names}
    return len(spelled) < 2 or spelled == {"standard", "proleptic_gregorian"}


@dataclass(frozen=True)
class TimeUnits:
    """Counts `unit`, of `tick` nanoseconds, from `nanoseconds` into the calendar's day `day`."""

    unit: str
    tick: int
    calendar: str
    day: int = 0
    nanoseconds: int = 0
    #: The stored number that the clock counts as 0, if float64 cannot hold the stored ones.
    zero: int = 0

    @classmethod
    def of(cls, variable: xr.Variable) -> "TimeUnits | None":
        """The clock of a variable that holds dates, or has CF units that can be decoded."""
        unit, reference = split_since(units_of(variable))
        calendar = calendar_of(variable)
        if calendar != "standard":  # `info` shows the file's own word, which cftime knows too
            calendar = text_attribute(variable, "calendar").lower().replace("no_leap", "noleap")
        if holds_dates(variable):
            first = variable.values.ravel()[:1]
            unit = unit if unit.lower() in TICKS else "seconds"
            calendar = getattr(first[0], "calendar", "proleptic_gregorian")
            time_units = cls(unit, TICKS[unit.lower()], calendar)
            days, nanoseconds = time_units._instants(first)
            return replace(time_units, day=int(days[0]), nanoseconds=int(nanoseconds[0]))
        months = {"month": 30 * DAY, "months": 30 * DAY} if calendar == "360_day" else {}
        if not reference or not (tick := (TICKS | months).get(unit.lower())):
            return None
        try:
            time_units, date = cls(unit, tick, calendar), reference_date(reference)
            time_units = replace(
                time_units, day=time_units._ordinal(*date[:3]), nanoseconds=date.nanoseconds
            )
        except ValueError:
            return None
        if variable.dtype.kind in "iu" and variable.size:
            zero = int(variable[(0,) * variable.ndim].values)
            if abs(zero) > 2**52 and tick < TICKS["s"]:
                later, rest = divmod(time_units.nanoseconds + zero * tick, DAY)
                return replace(time_units, day=time_units.day + later, nanoseconds=rest, zero=zero)
        return time_units

    def numbers(self, dates: Array | Sequence[Date]) -> Floats:
        """The numbers of datetime64s, date objects or `Date`s, each taken by its label."""
        days, nanoseconds = self._instants(dates)
        whole = (days - self.day) * DAY
        nanoseconds = nanoseconds - self.nanoseconds
        if DAY % self.tick:
            return (whole + nanoseconds) / self.tick
        return (days - self.day) * (DAY // self.tick) + nanoseconds / self.tick

    def converted(self, numbers: Floats, other: "TimeUnits") -> Floats:
        """Another clock's numbers on this one, which has the same calendar."""
        shift = (other.day - self.day) * DAY + other.nanoseconds - self.nanoseconds
        return (numbers * (other.tick / TICKS["s"]) + shift / TICKS["s"]) / (self.tick / TICKS["s"])

    def texts(self, numbers: Floats) -> list[str]:
        """ISO 8601, with decimals of a second only if some date needs them."""
        known = np.isfinite(numbers)
        days, nanoseconds = self._split(np.where(known, numbers, 0))
        unique, inverse = np.unique(days, return_inverse=True)
        dates = [f"{d.year:04}-{d.month:02}-{d.day:02}" for d in map(self._date, unique)]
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
            since = f"days since {self._date(self.day).isoformat()}"
            midnights = cftime.num2date(days - self.day, since, self.calendar)
            dates = [midnight + time for midnight, time in zip(midnights, times, strict=True)]
            return np.where(known, np.array(dates, object), np.array(None))
        unit = _coarsest_unit(nanoseconds)
        times = (nanoseconds // TICKS[unit]).astype(f"m8[{unit}]")
        stamps = (days - self._ordinal(1970, 1, 1)).astype("M8[D]") + times
        return np.where(
            known, stamps.astype(np.result_type(like, stamps)), np.datetime64("NaT", "s")
        )

    def year_from(self, start: float) -> float:
        """The length of the year that begins at `start`."""
        first = self._date(self._split(np.array([start]))[0][0])
        ends = [self._ordinal(first.year + k, first.month, 1) for k in (0, 1)]
        return (ends[1] - ends[0]) * DAY / self.tick

    def in_year_from(self, start: float, numbers: Floats) -> Floats:
        """The same months, days and times in the year that begins at `start`."""
        first = self._date(self._split(np.array([start]))[0][0])
        days, inverse = np.unique(self._split(numbers)[0], return_inverse=True)
        moves = []
        for day in days:
            date = self._date(day)
            year = first.year + ((date.month, date.day) < (first.month, first.day))
            moves.append(self._ordinal(year, date.month, 1) + date.day - 1 - day)
        return numbers + np.array(moves)[inverse] * (DAY / self.tick)

    def _instants(self, dates: Array | Sequence[Date]) -> tuple[Floats, Array]:
        """Each date's day, NaN if it has none, and its nanoseconds into that day."""
        if isinstance(dates, np.ndarray) and dates.dtype.kind == "M":
            midnights = dates.astype("M8[D]")
            nanoseconds = (dates - midnights).astype("m8[ns]").astype(np.int64)
            unique, index, inverse = np.unique(midnights, return_index=True, return_inverse=True)
            labels = [None if np.isnat(day) else str(day).rsplit("-", 2) for day in unique]
            days = np.array(list(map(self._day_of, labels, index)), float)
            return days[inverse], np.where(np.isnat(dates), 0, nanoseconds)
        spelled = [date if isinstance(date, Date) else _spelled(date) for date in dates]
        known: dict[Any, float] = {}
        for row, date in enumerate(spelled):
            if (label := date and date[:3]) not in known:
                known[label] = self._day_of(label, row)
        days = np.array([known[date and date[:3]] for date in spelled], float)
        return days, np.array([date.nanoseconds if date else 0 for date in spelled], np.int64)

    def _day_of(self, label: Any, index: Any) -> float:
        if label is None:
            return np.nan
        year, month, day = map(int, label)
        try:
            return self._ordinal(year, month, day)
        except ValueError:
            raise UnreadableValue(
                f"the {self.calendar} calendar has no date {year:04}-{month:02}-{day:02}",
                int(index),
            ) from None

    def _split(self, numbers: Floats) -> tuple[Indices, Indices]:
        """Days and nanoseconds, rounded to what float64 can tell apart."""
        days = np.floor(numbers * (self.tick / DAY))
        rest = (numbers - days * (DAY / self.tick)) * self.tick
        blur = 4 * np.spacing(max(np.abs(numbers).max(initial=0), DAY / self.tick)) * self.tick
        grain = int(10 ** np.clip(np.ceil(np.log10(blur)), 0, 9))
        nanoseconds = np.round(rest / grain).astype(np.int64) * grain + self.nanoseconds
        return days.astype(np.int64) + nanoseconds // DAY + self.day, nanoseconds % DAY

    def _ordinal(self, year: int, month: int, day: int) -> int:
        if year == 0 and self.calendar in ("standard", "julian"):
            raise ValueError("the calendar has no year 0")
        with warnings.catch_warnings(action="ignore"):  # of years before 1
            return int(cftime.datetime(year, month, day, calendar=self.calendar).toordinal())

    def _date(self, day: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return cftime.datetime.fromordinal(int(day) - 0.5, calendar=self.calendar)


def _coarsest_unit(nanoseconds: Indices) -> str:
    return next(u for u in ("s", "ms", "us", "ns") if not (nanoseconds % TICKS[u]).any())


def _spelled(date: Any) -> Date | None:
    """The label of a date object of Python, pandas or cftime."""
    if date is None or date != date:
        return None
    hour, minute, second, microsecond, nanosecond = (
        getattr(date, key, 0) for key in ("hour", "minute", "second", "microsecond", "nanosecond")
    )
    if getattr(date, "tzinfo", None):
        second -= int(date.utcoffset().total_seconds())
    nanoseconds = (((hour * 60 + minute) * 60 + second) * 10**6 + microsecond) * 1000 + nanosecond
    return Date(date.year, date.month, date.day, nanoseconds)
