"""Reading what a user gives for a coordinate, be it numbers, dates or text, in its units.

Start at `CoordinateReader`, which turns a column of values into numbers on one axis. It leaves the
column's units to `GivenUnits`, labels to `LabelReader`, and dates to `TimeReader`.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from math import nan, ulp
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import CallError, DataError, UnreadableValue, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf import units as cf
from gridspline_cli.fields.cf.time import TimeUnits, same_calendar, tick_in
from gridspline_cli.fields.cf.units import DEGREES_NORTH, heading_of, measure_of
from gridspline_cli.fields.text import (
    EAST_WEST,
    LONGEST_VALUE,
    NORTH_SOUTH,
    DateReader,
    cleaned,
    finite_number,
    is_blank,
    number_and_unit,
    parse_angle,
    parse_number,
)
from gridspline_cli.notes import warn

# --- Numbers in other units than their coordinate's: converted, or refused

#: The degrees that each kind of angle counts.
DEGREES_OF_KIND = {
    **dict.fromkeys(("lat", "rlat"), cf.DEGREES_NORTH),
    **dict.fromkeys(("lon", "rlon"), cf.DEGREES_EAST),
}
#: A time zone other than UTC: by a word, an offset, an abbreviation or a place.
_ZONE = re.compile(
    r"(?i:local)|(UTC|GMT|^) ?[-+]0?[1-9]|^(?!GMT|UT)[A-Z]{1,4}T$|^(MES?Z|MSK)$"
    r"|^(Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)/"
)


def own_units(c: Coordinate) -> str:
    """The units of a bare number on a coordinate. Those of dates are a duration, such as days."""
    if c.time_units:
        return cf.split_since(c.units)[0] or c.time_units.unit
    degrees = DEGREES_OF_KIND.get(c.kind or "")
    if degrees and (not cf.measure_of(c.units) or cf.same_units(c.units, degrees)):
        return degrees
    return c.units


def own_tick(c: Coordinate) -> int | None:
    """The nanoseconds in the unit of a coordinate, or None if that is no unit of time."""
    return c.time_units.tick if c.time_units else cf.tick_of(c.units)


def in_own_units(c: Coordinate, value: float, units: str) -> float | None:
    """One value that was typed with its units, in the coordinate's; None if they do not fit."""
    if tick := own_tick(c):
        typed = cf.tick_of(units) or cf.TICKS.get(units.lower())  # here "w" is a week, not a watt
        return value * typed / tick if typed else None
    own = own_units(c)
    if not own or (converted := cf.convert(value, units, own)) is None:
        return None
    # 1.1 km is 1100 m, though the product is a rounding more, and so may miss a last node.
    product, short = float(converted), float(f"{converted:.12g}")
    return short if abs(short - product) <= ulp(short) else product


def is_other_zone(units: str) -> bool:
    """Whether the units of a column of times name a zone other than UTC."""
    return not cf.is_time_since(units) and bool(_ZONE.search(units))


class GivenUnits:
    """The units that a whole column or array states for the values of one coordinate.

    `attrs` holds ``units`` and, for times, perhaps ``calendar``. Units that would be misread are
    refused at once, by a message that begins with `subject` and ends with `remedy`. Units that the
    table of units lacks cannot be judged, so the numbers are taken as they are, with a warning.
    """

    def __init__(
        self,
        c: Coordinate,
        attrs: Mapping[str, Any],
        subject: str = "",
        remedy: str = "Convert it, or remove its units if it is right as it is",
    ) -> None:
        self._c, self._remedy = c, remedy
        self.units = "" if c.labels else _without_datum(str(attrs.get("units") or "").strip())
        self._subject = subject or f"the array for {c.name}"
        #: Whether `converted` changes the numbers.
        self.differ = False
        #: Whether the numbers count from a date that is stated, so that they need no guess.
        self.have_origin = bool(c.time_units) and cf.is_time_since(self.units)
        self._time_units: TimeUnits | None = None
        if c.kind == "time" and is_other_zone(self.units):
            raise self.refusal("UTC, or a zone in each cell")
        if self.have_origin:
            self._compare_origins(attrs)
        elif self.units:
            self._compare()

    def converted(self, numbers: Array) -> Array:
        """The numbers in the coordinate's units. float32 stays, so its rounding is allowed for."""
        if not self.differ:
            return numbers
        if self._c.time_units and self._time_units:
            return self._c.time_units.converted(numbers.astype(np.float64), self._time_units)
        result = cf.convert(numbers, self.units, own_units(self._c))
        assert result is not None
        return result.astype(np.float32) if numbers.dtype == np.float32 else result

    def refusal(self, needed: str) -> DataError:
        """The error for units that cannot become those `needed`."""
        return DataError(
            f"{self._subject} is not converted from {self.units}, and {self._c.name} needs "
            f"{needed}. {self._remedy}"
        )

    def _compare(self) -> None:
        c, units, own = self._c, self.units, own_units(self._c)
        factor = cf.conversion_factor(units, own)
        is_angle = c.kind in DEGREES_OF_KIND
        if factor is not None:
            # Under the heading "°W", people write 74 and -74 for the same place.
            is_forward = cf.heading_of(units) and cf.conversion_factor(units, "degrees") == 1
            if factor < 0 and not is_forward:
                raise self.refusal(own)
            self.differ = factor != 1
        elif is_angle:
            if cf.measure_of(units) or _mentions_other_angle(units):
                raise self.refusal(own)
        elif c.time_units:
            # Months and years have no one length. A remark such as "UTC" or "yyyy-mm-dd" passes.
            if cf.measure_of(units) or tick_in("360_day", units):
                raise self.refusal(f"dates, or {own}")
        elif cf.is_time_since(units) or (cf.is_known(units) and cf.is_known(own) and units != "1"):
            raise self.refusal(own)
        elif c.kind != "time" or cf.measure_of(own):
            warn(f"{self._subject} is not converted from {units}: its numbers are taken as {own}")

    def _compare_origins(self, attrs: Mapping[str, Any]) -> None:
        own = self._c.time_units
        assert own
        is_spelled_alike = cf.same_units(self.units, self._c.units)
        calendar = attrs.get("calendar") or (own.calendar if is_spelled_alike else "standard")
        stated = TimeUnits.of(xr.Variable((), 0.0, {"units": self.units, "calendar": calendar}))
        if stated is None or not same_calendar(stated.calendar, own.calendar):
            raise self.refusal(f"dates, or a count in the {own.calendar} calendar")
        self.differ, self._time_units = not is_spelled_alike, stated


def _without_datum(units: str) -> str:
    """A unit of length without the words after it, as in "ft AMSL" or "m above ground"."""
    first, _, rest = units.partition(" ")
    is_datum = re.fullmatch(r"(?!per\b)[A-Za-z][A-Za-z. ]*", rest) and not cf.is_known(units)
    return first if is_datum and cf.measure_of(first) == "length" else units


def _mentions_other_angle(units: str) -> bool:
    """Whether a remark such as "positive west" speaks of radians, or of the reverse direction."""
    words = re.findall(r"(?<![/a-z])[a-z]+", units.lower())  # but not the S of N/S
    return any(
        cf.conversion_factor(word, degrees) not in (None, 1)
        for word in words
        for degrees in (cf.DEGREES_NORTH, cf.DEGREES_EAST)
    )


# --- Labels, such as seasons or ensemble members


class LabelReader:
    """Finds each text among the `labels` of the axis `name`, and gives its index.

    An exact match comes first, then one without regard to case or padding. So "NA" is a gap only
    if the axis has no such label.
    """

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        self._name, self._labels = name, labels
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        for index, label in enumerate(labels):
            self._exact.setdefault(label, []).append(index)
            self._loose.setdefault(_loosely(label), []).append(index)

    def read(self, texts: Sequence[str]) -> Floats:
        """The indices, as floats, with NaN for a blank."""
        return np.array([self._index(text, place) for place, text in enumerate(texts)], float)

    def _index(self, text: str, place: int) -> float:
        if not text.strip():
            return nan
        found = self._exact.get(text) or self._loose.get(_loosely(text), [])
        if len(found) == 1:
            return found[0]
        if found:
            raise UnreadableValue(
                f"{text!r} fits {len(found)} labels of {self._name} "
                f"({listing(self._labels[index] for index in found)}), so it picks no one of them",
                place,
            )
        if is_blank(text):
            return nan
        raise UnreadableValue(
            f"{self._name} has no label {text[:LONGEST_VALUE]!r}; "
            f"its labels are {listing(self._labels)}",
            place,
        )


def _loosely(text: str) -> str:
    return cleaned(text).casefold()


# --- Dates, and bare numbers on an axis of dates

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
        self.dates = DateReader()
        #: Whether some number in the column is no date, so that all of them are counts.
        self._has_counts = False
        self._has_warned = False

    def survey_numbers(self, numbers: Array, units: GivenUnits) -> Floats | None:
        """Some of the column's numbers as dates, or None if the column's are known to be none."""
        if self._has_counts or units.have_origin or units.differ or self._coordinate.date_code:
            return None
        dates = self._as_dates(numbers)
        self._has_counts = dates is None
        return dates

    def read_dates(self, texts: Sequence[str]) -> Floats:
        """Dates in any spelling."""
        return self._time_units.numbers(self.dates(texts))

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


# --- Values of any kind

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
            self._times.dates.survey(texts := values.tolist())
            values = np.array(list(map(parse_number, texts)), float)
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
        if parse_number(text) is not None:
            return finite_number(what, value)
        # A unit alone, as in "day", is one of it.
        typed = number_and_unit(f"1{text}" if text[:1].isalpha() else text)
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
        for place, text in enumerate(texts):
            if len(text.strip()) > LONGEST_VALUE:
                raise UnreadableValue(
                    f"{text[:20]!r}... has {len(text):,} characters, and is no value of "
                    f"{self.coordinate.name}",
                    place,
                )
        found = list(map(parse_number, texts))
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
        c, typed = self.coordinate, number_and_unit(text)
        if degrees := DEGREES_OF_KIND.get(c.kind or ""):
            hemispheres = NORTH_SOUTH if degrees == DEGREES_NORTH else EAST_WEST
            if (angle := parse_angle(text, hemispheres)) is not None:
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


def numbers_on(c: Coordinate, values: Array, attrs: Mapping[str, Any] | None) -> Array:
    """What a new `CoordinateReader` reads of flat values, without making one if they are usual."""
    kind, time_units = values.dtype.kind, c.time_units
    if kind == "M" and time_units:
        return time_units.numbers(values)
    if kind in "iuf" and not (attrs or c.labels):
        if not time_units:
            return values
        are_counts = c.dtype.kind not in "MO" and not (c.date_code or time_units.zero)
        # Numbers are never taken for dates if one of them is on the axis.
        if are_counts and values.size and c.axis.start <= values[0] <= c.axis.stop:
            return values.astype(np.float64, copy=False)
    return CoordinateReader(c).read(values, attrs or {})


def unmasked(values: Any) -> Array:
    """Values as a plain array, with NaN or NaT for any that are masked."""
    if hasattr(values, "recordmask"):  # np.ma is slow to import
        if values.dtype.kind in "Mm":
            return values.filled(np.array("NaT", values.dtype))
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
