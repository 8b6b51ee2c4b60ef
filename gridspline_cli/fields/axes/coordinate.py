"""One axis of a field as it is understood: from what a user typed to a place among its nodes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.axis import Axis, rounding_of
from gridspline_cli.errors import CallError, DataError, UnreadableValue
from gridspline_cli.fields.cf.coordinate_kinds import Meaning
from gridspline_cli.fields.cf.longitudes import nearest_turn
from gridspline_cli.fields.cf.time_units import Clock
from gridspline_cli.fields.notes import caution
from gridspline_cli.fields.text import quantities
from gridspline_cli.fields.text.dates import DateReader

_HEMISPHERES = {"lat": "ns", "rlat": "ns", "lon": "ew", "rlon": "ew"}
#: Longitudes such as -999 usually stand for none.
_SENTINEL = 999


@dataclass(frozen=True, eq=False)
class Coordinate:
    """The engine's ascending `axis`, tied to the stored one."""

    dim: str
    axis: Axis
    #: For each node of `axis`, its index in the field.
    order: range | Indices
    #: The nodes as they are stored, but ascending; an axis that was given by its step has none.
    stored_nodes: Floats | None = None
    dtype: np.dtype[Any] = field(default=np.dtype(np.float64))
    meaning: Meaning | None = None
    units: str = ""
    clock: Clock | None = None
    #: Whether it is a longitude in degrees, and whether it repeats with the calendar's year.
    is_angle: bool = False
    is_yearly: bool = False
    #: Pairs of indices in the field that have the same coordinate.
    twins: tuple[tuple[int, int], ...] = ()
    #: Pairs of indices that are a given period apart, if there are more than a seam has.
    echoes: tuple[tuple[int, int], ...] = ()
    _dates: DateReader = field(default_factory=DateReader)
    _told: set[str] = field(default_factory=set)

    @property
    def name(self) -> str:
        """What the axis is called in messages and results."""
        return self.axis.name

    @cached_property
    def descends(self) -> bool:
        """Whether the field stores the nodes from high to low."""
        if isinstance(self.order, range):
            return self.order.step < 0
        return bool(np.median(np.diff(self.order)) < 0) if len(self.order) > 1 else False

    def nodes(self, rows: slice = slice(None)) -> Floats:
        """Some of the ascending nodes."""
        if self.stored_nodes is None:
            return self.axis.start + self.axis.step * np.arange(*rows.indices(self.axis.size))
        return self.stored_nodes[rows]

    @property
    def direction(self) -> int:
        """The step that takes the ascending nodes in the field's own direction."""
        return -1 if self.descends else 1

    @property
    def ends(self) -> Floats:
        """The first and the last node, in the field's own direction."""
        return np.concatenate([self.nodes(slice(1)), self.nodes(slice(-1, None))])[
            :: self.direction
        ]

    def read(self, values: Any) -> Array:
        """Numbers, dates or their texts, as numbers in the axis' units. A blank gives NaN."""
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
            return self._clock(array).numbers(array)
        if array.dtype.kind == "m":
            return array / np.timedelta64(1, "ns") / self._tick(array.dtype)
        if array.dtype.kind not in "iuf":
            raise UnreadableValue(f"{self.name} needs numbers or dates, not {array.dtype}")
        return self._counted(array) if self.clock else array

    def length(self, what: str, value: Any) -> float:
        """A step or a period, which on a time axis may be a duration such as ``6h``."""
        nanoseconds = quantities.duration(value)
        if nanoseconds is not None:
            return nanoseconds / self._tick(value)
        if self.clock and quantities.number(str(value)) is None:
            raise CallError(
                f"{what} is {value!r}; give a duration such as 30min, 6h or 1d, or a number of "
                f"{self.clock.unit}. Months and years vary in length: list their dates with --to"
            )
        return quantities.finite(what, value)

    def place(self, numbers: Array) -> Floats:
        """Where the engine is to evaluate: angles and seasons moved to the nodes' own turn."""
        axis, x = self.axis, numbers.astype(np.float64, copy=False)
        if self.is_angle and (far := np.abs(x) >= _SENTINEL).any() and self._is_news("turns"):
            caution(
                f"{self.name} = {x[far][0]:.12g} is taken as an angle; if it marks a gap, empty it"
            )
        if self.is_angle and not axis.period:
            x = np.where(axis.is_outside(x), nearest_turn(x, (axis.start + axis.stop) / 2), x)
        if self.is_yearly and self.clock and axis.period:
            away = np.isfinite(x) & ((x < axis.start) | (x > axis.start + axis.period))
            x = x.copy()
            x[away] = self.clock.in_year_from(axis.start, x[away])
        if numbers.dtype.kind == "f" and numbers.itemsize < 8 and not axis.period:
            # A float32 that was meant for the last node may have been rounded past it.
            inside = np.clip(x, *axis.domain)
            x = np.where(np.abs(x - inside) <= rounding_of(numbers), inside, x)
        if axis.outside == "error" and (outside := axis.is_outside(x)).any():
            index = int(outside.argmax())
            value, low, high = self.texts(np.array([numbers[index], *axis.domain], float))
            raise UnreadableValue(
                f"{self.name} = {value} is outside the axis, which runs from {low} to {high}; "
                "--outside missing, clamp or extrapolate would accept it",
                index,
            )
        return x

    def texts(self, numbers: Floats) -> list[str]:
        """Numbers as a message shows them."""
        if self.clock:
            try:
                return self.clock.texts(numbers)
            except (ValueError, OverflowError):
                pass  # too far from any calendar's years
        return [f"{x:.{7 if self.dtype == np.float32 else 12}g}" for x in numbers]

    def as_stored(self, numbers: Array) -> Array:
        """Numbers in the form of the field's own coordinate: dates, if those are decoded."""
        if self.dtype.kind in "MO" and self.clock:
            return self.clock.dates(numbers, self.dtype)
        if self.dtype.kind == "m":
            return (numbers * quantities.TICKS[self.units]).round().astype("m8[ns]")
        if self.clock and self.clock.zero:
            if np.isfinite(numbers).all():
                return numbers.round().astype(np.int64) + self.clock.zero
            return numbers + float(self.clock.zero)
        return numbers

    def _read_texts(self, array: Array) -> Floats:
        unique, first, inverse = np.unique(array, return_index=True, return_inverse=True)
        texts = unique.tolist()
        letters = _HEMISPHERES.get(self.meaning or "", "")
        found = [quantities.number(text, letters) for text in texts]
        numbers = np.array(found, float)
        if self.clock:
            numbers = self._counted(numbers)
        others = sorted((i for i, x in enumerate(found) if x is None), key=first.__getitem__)
        try:
            if others and self.clock:
                numbers[others] = self.clock.numbers(self._dates([texts[i] for i in others]))
            elif others:
                numbers[others] = [self._duration(texts[i], k) for k, i in enumerate(others)]
        except UnreadableValue as error:
            raise UnreadableValue(str(error), int(first[others[error.index]])) from None
        return numbers[inverse]

    def _duration(self, text: str, index: int) -> float:
        nanoseconds, tick = quantities.duration(text), quantities.TICKS.get(self.units.lower())
        if nanoseconds is not None and tick and text[0].isdigit():
            return nanoseconds / tick
        if self.meaning == "time":
            raise UnreadableValue(f"{text!r} is not a number, and {self._dateless}", index)
        raise UnreadableValue(f"{text!r} is not a number that {self.name} can take", index)

    def _counted(self, numbers: Array) -> Floats:
        """Plain numbers on a time axis: dates such as 20011231 if that alone fits, else counts."""
        assert self.clock
        known = np.isfinite(numbers)
        counts = (numbers - self.clock.zero if self.clock.zero else numbers).astype(np.float64)
        if not known.any():
            return counts
        given, axis = numbers[known], self.axis
        beyond = (counts[known] < axis.start) | (counts[known] > axis.stop)
        if beyond.all() and (given % 1 == 0).all() and (given >= 10**7).all():
            unique, inverse = np.unique(given, return_inverse=True)
            try:
                dates = self._dates([str(int(x)) for x in unique])
                counts[known] = self.clock.numbers(dates)[inverse]
                return counts
            except UnreadableValue:
                pass
        if self.dtype.kind in "MO":
            raise UnreadableValue(f"{self.name} holds dates, so it needs dates, not {given[0]:g}")
        if self._is_news("numbers"):
            (date,) = self.texts(counts[known][:1])
            caution(f"numbers for {self.name} are taken as {self.units}: {given[0]:.12g} is {date}")
        return counts

    def _is_news(self, topic: str) -> bool:
        """Whether this is the first batch of points to raise a topic."""
        is_new = topic not in self._told
        self._told.add(topic)
        return is_new

    @property
    def _dateless(self) -> str:
        return f"{self.name} has no units that tell dates ({self.units or 'none'}); give numbers"

    def _clock(self, dates: Array) -> Clock:
        if self.clock is None:
            raise DataError(f"{dates[0]} is a date, but {self._dateless}")
        return self.clock

    def _tick(self, value: Any) -> int:
        tick = self.clock.tick if self.clock else quantities.TICKS.get(self.units.lower())
        if not tick:
            raise CallError(f"{value} is a duration, but {self.name} is not in units of time")
        return tick


def unmasked(values: Any) -> Array:
    """Values as a plain array, with NaN for any that are masked."""
    if hasattr(values, "recordmask"):  # np.ma is slow to import
        return values.astype(np.float64).filled(np.nan)
    return np.asarray(values)
