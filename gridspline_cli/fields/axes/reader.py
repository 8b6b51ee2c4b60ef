"""Reading what a user gives for an axis, be it numbers, dates or text, in the axis' units."""

from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import CallError, DataError, UnreadableValue
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.notes import warn
from gridspline_cli.fields.text import quantities
from gridspline_cli.fields.text.dates import DateReader

_HEMISPHERES = {"lat": "ns", "rlat": "ns", "lon": "ew", "rlon": "ew"}
#: Longitudes such as -999 usually stand for none.
_SENTINEL = 999


class CoordinateReader:
    """Reads one column of values for a `coordinate`, remembering what its batches have shown."""

    def __init__(self, coordinate: Coordinate) -> None:
        self.coordinate = coordinate
        self._dates = DateReader()
        self._told: set[str] = set()

    def read(self, values: Any) -> Array:
        """Numbers, dates or their texts, as numbers in the axis' units. A blank gives NaN."""
        x = self._numbers(values)
        if (
            self.coordinate.is_angle
            and (far := np.abs(x) >= _SENTINEL).any()
            and self._first_time("turns")
        ):
            warn(
                f"{self.coordinate.name} = {x[far][0]:.12g} is taken as an angle; "
                "if it marks a gap, empty it"
            )
        return x

    def _numbers(self, values: Any) -> Array:
        array = unmasked(values).ravel()
        if array.dtype.kind == "O":
            present = [x for x in array if x is not None and x == x]
            if present and all(hasattr(x, "total_seconds") for x in present):
                array = array.astype("m8[ns]")
            elif not all(hasattr(x, "timetuple") for x in present) or not present:
                array = np.array(["" if x is None else str(x) for x in array], str)
        if array.dtype.kind in "SUT":
            return self._read_texts(array.astype(str) if array.dtype.kind == "S" else array)
        if array.dtype.kind in "MO":
            return self._time_units(array).numbers(array)
        if array.dtype.kind == "m":
            return array / np.timedelta64(1, "ns") / self._tick(array.dtype)
        if array.dtype.kind not in "iuf":
            raise UnreadableValue(
                f"{self.coordinate.name} needs numbers or dates, not {array.dtype}"
            )
        return self._counted(array) if self.coordinate.time_units else array

    def length(self, what: str, value: Any) -> float:
        """A step or a period, which on a time axis may be a duration such as ``6h``."""
        nanoseconds = quantities.duration(value)
        if nanoseconds is not None:
            return nanoseconds / self._tick(value)
        if self.coordinate.time_units and quantities.number(str(value)) is None:
            raise CallError(
                f"{what} is {value!r}; give a duration such as 30min, 6h or 1d, or a number of "
                f"{self.coordinate.time_units.unit}. Months and years vary in length: "
                "list their dates with --to"
            )
        return quantities.finite(what, value)

    def _read_texts(self, array: Array) -> Floats:
        unique, first, inverse = np.unique(array, return_index=True, return_inverse=True)
        texts = unique.tolist()
        letters = _HEMISPHERES.get(self.coordinate.kind or "", "")
        found = [quantities.number(text, letters) for text in texts]
        numbers = np.array(found, float)
        if self.coordinate.time_units:
            numbers = self._counted(numbers)
        others = sorted((i for i, x in enumerate(found) if x is None), key=first.__getitem__)
        try:
            if others and self.coordinate.time_units:
                numbers[others] = self.coordinate.time_units.numbers(
                    self._dates([texts[i] for i in others])
                )
            elif others:
                numbers[others] = [self._duration(texts[i], k) for k, i in enumerate(others)]
        except UnreadableValue as error:
            raise UnreadableValue(str(error), int(first[others[error.index]])) from None
        return numbers[inverse]

    def _duration(self, text: str, index: int) -> float:
        nanoseconds, tick = (
            quantities.duration(text),
            quantities.TICKS.get(self.coordinate.units.lower()),
        )
        if nanoseconds is not None and tick and text[0].isdigit():
            return nanoseconds / tick
        if self.coordinate.kind == "time":
            raise UnreadableValue(f"{text!r} is not a number, and {self._dateless}", index)
        raise UnreadableValue(
            f"{text!r} is not a number that {self.coordinate.name} can take", index
        )

    def _counted(self, numbers: Array) -> Floats:
        """Plain numbers on a time axis: dates such as 20011231 if that alone fits, else counts."""
        assert self.coordinate.time_units
        known = np.isfinite(numbers)
        counts = (
            numbers - self.coordinate.time_units.zero
            if self.coordinate.time_units.zero
            else numbers
        ).astype(np.float64)
        if not known.any():
            return counts
        given, axis = numbers[known], self.coordinate.axis
        beyond = (counts[known] < axis.start) | (counts[known] > axis.stop)
        if beyond.all() and (given % 1 == 0).all() and (given >= 10**7).all():
            unique, inverse = np.unique(given, return_inverse=True)
            try:
                dates = self._dates([str(int(x)) for x in unique])
                counts[known] = self.coordinate.time_units.numbers(dates)[inverse]
                return counts
            except UnreadableValue:
                pass
        if self.coordinate.dtype.kind in "MO":
            raise UnreadableValue(
                f"{self.coordinate.name} holds dates, so it needs dates, not {given[0]:g}"
            )
        if self._first_time("numbers"):
            (date,) = self.coordinate.texts(counts[known][:1])
            warn(
                f"numbers for {self.coordinate.name} are taken as {self.coordinate.units}: "
                f"{given[0]:.12g} is {date}"
            )
        return counts

    def _first_time(self, topic: str) -> bool:
        """Whether this is the first batch of points to raise a topic."""
        is_new = topic not in self._told
        self._told.add(topic)
        return is_new

    @property
    def _dateless(self) -> str:
        c = self.coordinate
        return f"{c.name} has no units that tell dates ({c.units or 'none'}); give numbers"

    def _time_units(self, dates: Array) -> TimeUnits:
        if self.coordinate.time_units is None:
            raise DataError(f"{dates[0]} is a date, but {self._dateless}")
        return self.coordinate.time_units

    def _tick(self, value: Any) -> int:
        tick = (
            self.coordinate.time_units.tick
            if self.coordinate.time_units
            else quantities.TICKS.get(self.coordinate.units.lower())
        )
        if not tick:
            raise CallError(
                f"{value} is a duration, but {self.coordinate.name} is not in units of time"
            )
        return tick


def unmasked(values: Any) -> Array:
    """Values as a plain array, with NaN for any that are masked."""
    if hasattr(values, "recordmask"):  # np.ma is slow to import
        return values.astype(np.float64).filled(np.nan)
    return np.asarray(values)
