"""A time axis' numbers as dates in its own calendar, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.cf.calendars import calendar_of, date_of_day, day_number, tick_in
from gridspline_cli.fields.cf.coordinate_kinds import holds_dates
from gridspline_cli.fields.cf.units import DAY, TICKS, split_since, units_of
from gridspline_cli.fields.text.dates import Date, reference_date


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
        stamps = (days - self._day_number(1970, 1, 1)).astype("M8[D]") + times
        return np.where(
            known, stamps.astype(np.result_type(like, stamps)), np.datetime64("NaT", "s")
        )

    def year_from(self, start: float) -> float:
        """The length of the year that begins at `start`."""
        first = self._date(self._split(np.array([start]))[0][0])
        ends = [self._day_number(first.year + k, first.month, 1) for k in (0, 1)]
        return (ends[1] - ends[0]) * DAY / self.tick

    def in_year_from(self, start: float, numbers: Floats) -> Floats:
        """The same months, days and times in the year that begins at `start`."""
        first = self._date(self._split(np.array([start]))[0][0])
        days, inverse = np.unique(self._split(numbers)[0], return_inverse=True)
        moves = []
        for day in days:
            date = self._date(day)
            year = first.year + ((date.month, date.day) < (first.month, first.day))
            moves.append(self._day_number(year, date.month, 1) + date.day - 1 - day)
        return numbers + np.array(moves)[inverse] * (DAY / self.tick)

    def _instants(self, dates: Array | Sequence[Date]) -> tuple[Floats, Array]:
        """Each date's day, NaN if it has none, and its nanoseconds into that day."""
        if isinstance(dates, np.ndarray) and dates.dtype.kind == "M":
            midnights = dates.astype("M8[D]")
            nanoseconds = (dates - midnights).astype("m8[ns]").astype(np.int64)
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
            return self._day_number(year, month, day)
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

    def _day_number(self, year: int, month: int, day: int) -> int:
        return day_number(self.calendar, year, month, day)

    def _date(self, day: Any) -> Any:
        return date_of_day(self.calendar, day)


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
