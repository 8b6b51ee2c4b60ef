"""A time that a table gives in two columns: a date, and a time of day."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.errors import CallError, DataError
from gridspline_cli.fields.axes.given_units import is_other_zone
from gridspline_cli.fields.cf.coordinate_kinds import bare_name
from gridspline_cli.fields.cf.units import TICKS, is_time_since, tick_of
from gridspline_cli.files.formats.csv_writer import text_of
from gridspline_cli.files.tables.cell_values import matches
from gridspline_cli.files.tables.table import Table

_TIME_NAME = r"(time|hour|hr)([ _]?(utc|gmt|z))?|utc|hhmm"
_GAP = r"(?i:|nan|na|#?n/a|null)"
_TIME_OF_DAY = rf"^([0-9]{{1,2}}:[0-9]{{2}}.*|[0-9]{{1,4}}|{_GAP})$"
#: Three parts that may be a day, a month and a year, or a date as 20011231T1830.
_DATE = r"\w[-/ .]\w+[-/ .,]+[0-9]|[0-9]{8}T"
#: How a date ends that was stored as an instant, at midnight in UTC.
_MIDNIGHT = r"[ T]00:00(:00(\.0*)?)?(Z|\+00:?00)?$"


class DateAndTime:
    """The columns `date` and `time` of a table. `survey` every batch before joining any.

    A time of day is written as 09:30, as the hour 9, or as HHMM. A spreadsheet drops the leading
    zeros of HHMM, so 15 is 00:15 if the column has a 130 anywhere, and 15:00 if it has none.
    """

    def __init__(self, table: Table, date: int, time: int) -> None:
        self._table, self.date, self.time = table, date, time
        self._names = [(table.names or [])[index] for index in (date, time)]
        self._units = table.units(time)
        self._is_hhmm = "hhmm" in (bare_name(self._names[1]), self._units.lower())
        #: What keeps the two columns from being joined, for a message; "" if nothing does.
        self._obstacle = ""
        if is_time_since(self._units) or tick_of(self._units) not in (None, TICKS["h"]):
            self._obstacle = f"{self._names[1]} is in {self._units}"
        self._time_has_dates = False

    @property
    def can_join(self) -> bool:
        """Whether every row has a date alone, and a time of day."""
        return not self._obstacle

    @classmethod
    def beside(cls, table: Table, index: int) -> "DateAndTime | None":
        """The pair of columns that the column `index` is one of, by their names."""
        words = list(map(bare_name, table.names or ()))
        times = [k for k, word in enumerate(words) if re.fullmatch(_TIME_NAME, word)]
        if "date" in words and times and index in (words.index("date"), times[0]):
            return cls(table, words.index("date"), times[0])
        return None

    def survey(self, columns: Sequence[pa.Array]) -> None:
        """Learn from a batch of rows."""
        dates, times = self._texts(columns)
        if self.can_join and (odd := ~matches(times, _TIME_OF_DAY) | matches(dates, ":")).any():
            row = int(odd.argmax())
            self._obstacle = f"one row has {dates[row].as_py()!r} and {times[row].as_py()!r}"
        self._is_hhmm |= bool(matches(times, r"^[0-9]{3,4}$").any())
        self._time_has_dates |= bool(matches(times, _DATE).any())

    def check(self, index: int, name: str) -> None:
        """After the survey, refuse the pair unless it joins or its column `index` can stand alone.

        `name` is that of the coordinate.
        """
        where = self._table.where
        if not self.can_join and not (index == self.time and self._time_has_dates):
            raise CallError(
                f"{where}: the columns {' and '.join(self._names)} are not a date and a time of "
                f"day, such as 09:30: {self._obstacle}. Choose one with --column {name}=NAME"
            )
        for column in (self.date, self.time) if self.can_join else (self.time,):
            if is_other_zone(units := self._table.units(column)):
                raise DataError(
                    f"{where}: the column {(self._table.names or [])[column]} is not converted "
                    f"from {units}, and {name} needs UTC, or a zone in each cell"
                )

    def joined(self, columns: Sequence[pa.Array]) -> pa.Array:
        """A batch's dates and times as one column of text, which is empty where either is."""
        dates, times = self._texts(columns)
        is_gap = matches(dates, f"^{_GAP}$") | matches(times, f"^{_GAP}$")
        if self._is_hhmm:
            times = pc.utf8_lpad(times, 4, "0")
        return pc.if_else(is_gap, "", pc.binary_join_element_wise(dates, times, " "))

    def _texts(self, columns: Sequence[pa.Array]) -> tuple[pa.Array, pa.Array]:
        dates = pc.replace_substring_regex(text_of(columns[self.date]), _MIDNIGHT, "")
        return dates, text_of(columns[self.time])
