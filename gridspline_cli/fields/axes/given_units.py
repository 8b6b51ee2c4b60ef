"""Numbers that are given in other units than their coordinate's: converted, or refused."""

import re
from collections.abc import Mapping
from math import ulp
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf import units as cf
from gridspline_cli.fields.cf.calendars import same_calendar, tick_in
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.notes import warn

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
