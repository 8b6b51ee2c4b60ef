"""Dates and bare numbers that are given for an axis of dates."""

from collections.abc import Sequence

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.given_units import GivenUnits
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.notes import warn
from gridspline_cli.fields.text.dates import DateReader

#: A date written as one number has from 8 digits, YYYYMMDD, to 14, with the time of day.
_DATE_NUMBERS = (10**7, 10**14)


class TimeReader:
    """Reads one column of times as counts of the axis' `time_units`.

    A bare number is such a count. But if every number in the column is a date such as 20011231,
    and as a count would be outside the axis, they are all dates. Where the field itself codes its
    dates as numbers, a bare number is in that code.
    """

    def __init__(self, coordinate: Coordinate, time_units: TimeUnits) -> None:
        self._coordinate, self._time_units = coordinate, time_units
        self._dates = DateReader()
        #: Whether some number in the column is no date, so that all of them are counts.
        self._has_counts = False
        self._has_warned = False

    def survey_dates(self, texts: Sequence[str]) -> None:
        """Learn from some of the column's dates whether the day or the month is first."""
        self._dates.survey(texts)

    def survey_numbers(self, numbers: Array, units: GivenUnits) -> Floats | None:
        """Some of the column's numbers as dates, or None if the column's are known to be none."""
        if self._has_counts or units.have_origin or units.differ or self._coordinate.date_code:
            return None
        dates = self._as_dates(numbers)
        self._has_counts = dates is None
        return dates

    def read_dates(self, texts: Sequence[str]) -> Floats:
        """Dates in any spelling."""
        return self._time_units.numbers(self._dates(texts))

    def read_numbers(self, numbers: Array, units: GivenUnits) -> Floats:
        """Bare numbers, with NaN for gaps."""
        if (dates := self.survey_numbers(numbers, units)) is not None:
            return dates
        if units.have_origin and units.differ:
            return units.converted(numbers)
        c, known = self._coordinate, np.isfinite(numbers)
        if c.date_code and not units.have_origin:
            return c.date_code.numbers(numbers, self._time_units)
        counts = self._counts(units.converted(numbers))
        if units.have_origin or not known.any():
            return counts
        first = int(known.argmax())
        if c.dtype.kind in "MO":
            raise UnreadableValue(
                f"{c.name} holds dates, so it needs dates, not {numbers[first]:g}", first
            )
        if not self._has_warned:
            self._has_warned = True
            (date,) = c.texts(counts[first : first + 1])
            taken = (
                c.units.replace(self._time_units.unit, units.units, 1) if units.differ else c.units
            )
            warn(f"numbers for {c.name} are taken as {taken}: {numbers[first]:.12g} is {date}")
        return counts

    def _counts(self, numbers: Array) -> Floats:
        if zero := self._time_units.zero:  # subtracted in integers, which keep all their digits
            numbers = numbers.astype(np.float64 if numbers.dtype.kind == "f" else np.int64) - zero
        return numbers.astype(np.float64)

    def _as_dates(self, numbers: Array) -> Floats | None:
        """The numbers read as dates, or None if one of them is none, or is on the axis."""
        known, axis = np.isfinite(numbers), self._coordinate.axis
        given, counts = numbers[known], self._counts(numbers)
        if ((given < _DATE_NUMBERS[0]) | (given >= _DATE_NUMBERS[1])).any() or (given % 1).any():
            return None
        if ((counts >= axis.start) & (counts <= axis.stop)).any():
            return None
        distinct, inverse = np.unique(given, return_inverse=True)
        try:
            counts[known] = self.read_dates([str(int(x)) for x in distinct])[inverse]
        except UnreadableValue:
            return None
        return counts
