"""Reading what a user gives for a coordinate, be it numbers, dates or text, in its units."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import CallError, UnreadableValue
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.given_labels import LabelReader
from gridspline_cli.fields.axes.given_times import TimeReader
from gridspline_cli.fields.axes.given_units import (
    DEGREES_OF_KIND,
    GivenUnits,
    in_own_units,
    own_tick,
    own_units,
)
from gridspline_cli.fields.cf.units import DEGREES_NORTH, heading_of, measure_of
from gridspline_cli.fields.notes import warn
from gridspline_cli.fields.text import angles, quantities

#: Longitudes this large, such as -999, usually stand for a gap.
_SENTINEL = 999


class CoordinateReader:
    """Turns one column of values into numbers in the units of a `coordinate`.

    The values may be numbers, dates, durations, or texts of these; angles in degrees and minutes;
    texts with a unit, such as ``850hPa``; or labels, which become their indices. Bare numbers are
    in `units`, or by default in the coordinate's own.

    How a time is read can depend on the rest of its column (see `TimeReader`). So a column that
    comes in parts must first be shown whole to `survey`, unless no part `needs_survey`.
    """

    def __init__(self, coordinate: Coordinate, units: GivenUnits | None = None) -> None:
        c = self.coordinate = coordinate
        self.units = units or GivenUnits(c, {})
        self._times = TimeReader(c, c.time_units) if c.time_units else None
        self._labels = LabelReader(c.name, c.labels) if c.labels else None
        self._has_warned = False

    def read(self, values: Any, attrs: Mapping[str, Any] | None = None) -> Array:
        """Values of any shape as a flat array of numbers, with NaN for each blank.

        `attrs`, which by default are those of a DataArray, may state the units of bare numbers.
        An `UnreadableValue` has the index of a value that is refused.
        """
        if self._labels:
            return _once_each(self._labels.read, _texts(np.ravel(values)))
        array = _uniform(values)
        attrs = getattr(values, "attrs", None) if attrs is None else attrs
        is_bare = array.dtype.kind not in "MmO"
        units = GivenUnits(self.coordinate, attrs) if attrs and is_bare else self.units
        numbers = self._read(array, units)
        if self.coordinate.is_angle and not self._has_warned:
            far = numbers[np.abs(numbers) >= _SENTINEL]
            if far.size:
                self._has_warned = True
                name = self.coordinate.name
                warn(f"{name} = {far[0]:.12g} is taken as an angle; if it marks a gap, empty it")
        return numbers

    def survey(self, values: Array) -> None:
        """Learn from one part of the column. Nothing is refused or warned of."""
        if not self._times:
            return
        if values.dtype.kind in "OU":
            self._times.survey_dates(texts := values.tolist())
            values = np.array(list(map(quantities.parse_number, texts)), float)
        if values.dtype.kind in "iuf":
            self._times.survey_numbers(values, self.units)

    def needs_survey(self, values: Array) -> bool:
        """Whether the rest of the column could change how these numbers or datetime64s are read."""
        if not self._times or values.dtype.kind not in "iuf":
            return False
        dates = self._times.survey_numbers(values, self.units)
        return dates is not None and bool(np.isfinite(dates).any())

    def length(self, what: str, value: Any) -> float:
        """A step or a period, such as 0.5, ``2km`` or ``6h``. `what` names it in a message."""
        c, text = self.coordinate, str(value).strip()
        if isinstance(value, np.timedelta64) or hasattr(value, "total_seconds"):
            return float(self._durations(np.array([np.timedelta64(value)]))[0])
        if quantities.parse_number(text) is not None:
            return quantities.finite_number(what, value)
        # A unit alone, as in "day", is one of it.
        typed = quantities.number_and_unit(f"1{text}" if text[:1].isalpha() else text)
        if typed and (length := in_own_units(c, *typed)) is not None:
            return length
        if c.time_units:
            raise CallError(
                f"{what} is {value!r}; give a duration such as 30min, 6h or 1d, or a number of "
                f"{c.time_units.unit}. Months and years vary in length: list their dates with --to"
            )
        if typed and measure_of(typed[1]) == "duration":
            raise CallError(self._not_time(value))
        raise CallError(f"{what} is {value!r}; it must be a number{self._unit_advice}")

    def _read(self, array: Array, units: GivenUnits) -> Array:
        c, kind = self.coordinate, array.dtype.kind
        if kind in "iuf":
            return self._bare(array, units)
        if kind in "SUT":
            return _once_each(lambda texts: self._read_texts(texts, units), _texts(array))
        if kind == "m":
            return self._durations(array)
        if kind not in "MO":
            raise UnreadableValue(f"{c.name} needs numbers or dates, not {array.dtype}")
        if c.time_units:
            return c.time_units.numbers(array)
        if not (dated := np.flatnonzero(array == array)).size:
            return np.full(array.shape, np.nan)
        raise UnreadableValue(f"{array[dated[0]]} is a date, but {self._dateless}", int(dated[0]))

    def _bare(self, numbers: Array, units: GivenUnits) -> Array:
        return self._times.read_numbers(numbers, units) if self._times else units.converted(numbers)

    def _read_texts(self, texts: Sequence[str], units: GivenUnits) -> Floats:
        found = list(map(quantities.parse_number, texts))
        numbers = self._bare(np.array(found, float), units)
        places = [place for place, x in enumerate(found) if x is None]
        others = [texts[place] for place in places]
        try:
            if self._times:
                numbers[places] = self._times.read_dates(others)
            else:
                numbers[places] = [self._with_marks(text, k) for k, text in enumerate(others)]
        except UnreadableValue as error:
            raise UnreadableValue(str(error), places[error.index]) from None
        return numbers

    def _with_marks(self, text: str, place: int) -> float:
        """A text that states its own units: as an angle, or as a number and a unit."""
        c, typed = self.coordinate, quantities.number_and_unit(text)
        if degrees := DEGREES_OF_KIND.get(c.kind or ""):
            hemispheres = angles.NORTH_SOUTH if degrees == DEGREES_NORTH else angles.EAST_WEST
            if (angle := angles.parse_angle(text, hemispheres)) is not None:
                if own_units(c) == degrees:
                    return angle
                typed = (angle, degrees)
            elif typed and (heading_of(typed[1]) or measure_of(typed[1]) != "angle"):
                typed = None  # such as -5°W, which may mean either side
        if typed and (number := in_own_units(c, *typed)) is not None:
            return number
        if c.kind == "time":
            raise UnreadableValue(f"{text!r} is not a number, and {self._dateless}", place)
        advice = self._unit_advice if typed else ""
        raise UnreadableValue(f"{text!r} is not a number that {c.name} can take{advice}", place)

    def _durations(self, array: Array) -> Floats:
        if not (tick := own_tick(self.coordinate)):
            raise CallError(self._not_time(array.dtype))
        if array.dtype.name.endswith(("[M]", "[Y]")):
            raise CallError("months and years vary in length; give the duration in days")
        return array / np.timedelta64(1, "ns") / tick

    def _not_time(self, value: Any) -> str:
        return f"{value} is a duration, but {self.coordinate.name} is not in units of time"

    @property
    def _unit_advice(self) -> str:
        if own := own_units(self.coordinate):
            return f", in {own} or with a unit that converts to that"
        return f", without a unit, since {self.coordinate.name} states none"

    @property
    def _dateless(self) -> str:
        c = self.coordinate
        return f"{c.name} has no units that tell dates ({c.units or 'none'}); give numbers"


def unmasked(values: Any) -> Array:
    """Values as a plain array, with NaN for any that are masked."""
    if hasattr(values, "recordmask"):  # np.ma is slow to import
        return values.astype(np.float64).filled(np.nan)
    return np.asarray(values)


def _uniform(values: Any) -> Array:
    """Values as a flat array, which holds objects only if those are dates."""
    array = unmasked(values).ravel()
    if array.dtype.kind != "O":
        return array
    present = [x for x in array if x is not None and x == x]
    if present and all(hasattr(x, "total_seconds") for x in present):
        return array.astype("m8[ns]")
    if present and all(hasattr(x, "timetuple") for x in present):
        return array
    return np.array(_texts(array), np.dtypes.StringDType())


def _texts(array: Array) -> list[str]:
    return [
        "" if x is None else x.decode(errors="replace") if isinstance(x, bytes) else str(x)
        for x in array.tolist()
    ]


def _once_each(read: Callable[[Sequence[str]], Floats], texts: list[str]) -> Floats:
    """`read` applied to each distinct text, in the order in which they first appear."""
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    distinct = list(places)
    try:
        return read(distinct)[[places[text] for text in texts]]
    except UnreadableValue as error:
        raise UnreadableValue(str(error), texts.index(distinct[error.index])) from None
