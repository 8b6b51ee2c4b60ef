"""Dates as people spell them, read without regard to any calendar."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gridspline_cli.errors import UnreadableValue

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
#: What may follow a date: a time of day, with or without colons, then AM or PM, and a zone.
_TIME = re.compile(
    r"""(?:(?<=[0-9])[t_]|[\s,]+(?:at\s+)?)
    (?P<hour>[0-9]{1,2})(?::?(?P<minute>[0-9]{1,2})
    (?::?(?P<second>[0-9]{1,2})(?:[.,](?P<decimals>[0-9]*))?)?)?
    \s*(?P<half>[ap]\.?m\.?)?
    \s*(?:z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>[0-9]{1,2})(?::?(?P<minutes>[0-9]{2}))?)?""",
    re.VERBOSE,
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_DAY, _MONTH, _YEAR = r"(?P<d>[0-9]{1,2})(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})", "(?P<y>[0-9]{4})"
_GAP = r"[-/.,\s]*"
#: The spellings of a day. In the second, either of the groups a and b may be the month.
_DATES = [
    re.compile(_WEEKDAY + pattern + r"(?:\s*(?:z|utc|gmt))?(?=$|[t_,\s])")
    for pattern in (
        r"(?P<y>-?[0-9]{3,6})(?P<s>[-/.])(?P<m>[0-9]{1,2})(?P=s)(?P<d>[0-9]{1,2})",
        rf"(?P<a>[0-9]{{1,2}})(?P<s>[-/.])(?P<b>[0-9]{{1,2}})(?P=s){_YEAR}",
        rf"{_YEAR}(?P<m>[0-9]{{2}})(?P<d>[0-9]{{2}})",
        rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",
        rf"{_MONTH}{_GAP}{_DAY}[-/.,\s]+{_YEAR}",
        rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}",
        rf"{_YEAR}[-/](?P<m>[0-9]{{1,2}})",
        rf"{_MONTH}{_GAP}{_YEAR}",
    )
]
#: The reference of CF's time units. All after the year may be left out, and so may the sign of a
#: zone that follows a time. A "-" straight after the date continues it, and begins no zone.
_REFERENCE = re.compile(
    r"""(?P<y>[-+]?[0-9]{1,4})(?:-(?P<m>[0-9]{1,2})(?:-(?P<d>[0-9]{1,2}))?)?
    (?:(?:t|\s+)(?P<time>[0-9][0-9:.]*))?
    \s*(?:z|utc?|gmt)?\s*
    (?:(?P<sign>\+|(?(time)-|(?<![0-9])-)|(?<=\s))(?P<zone>[0-9]{1,2}(?::?[0-9]{2})?))?""",
    re.VERBOSE,
)


class Date(NamedTuple):
    """A date as it was written, which a calendar may or may not have.

    `nanoseconds` count from that day's midnight in UTC. A zone may make them negative, or more
    than a day.
    """

    year: int
    month: int
    day: int
    nanoseconds: int


class DateReader:
    """Reads the dates of one column.

    In 01/02/2001 the day or the month may be first. The column's first date that can be read only
    one way, such as 13/02/2001, decides for all. If the column comes in parts, give every part to
    `survey` before any is read.
    """

    def __init__(self) -> None:
        #: The groups of `_DATES` that hold the day and the month, once a date has shown them.
        self._day_and_month = ""

    def survey(self, texts: Iterable[str]) -> None:
        """Look for a date that shows whether the day or the month is first."""
        for text in texts:
            if self._day_and_month:
                return
            if match := _DATES[1].match(text.strip().lower()):
                if int(match["a"]) > 12 or match["s"] == ".":
                    self._day_and_month = "ab"
                elif int(match["b"]) > 12:
                    self._day_and_month = "ba"

    def __call__(self, texts: Sequence[str]) -> list[Date]:
        """The dates. An `UnreadableValue` has the index of the first text that is refused."""
        self.survey(texts)
        return [self._date(text, index) for index, text in enumerate(texts)]

    def _date(self, text: str, index: int) -> Date:
        parts, nanoseconds = _parts(text, index)
        if "a" in parts:
            order = "ab" if parts["s"] == "." else self._day_and_month  # dots are never month first
            if not order and int(parts["a"]) != int(parts["b"]):
                raise UnreadableValue(
                    f"{text!r} is ambiguous: the day or the month may be first. "
                    "Write it as YYYY-MM-DD",
                    index,
                )
            parts["d"], parts["m"] = (parts[group] for group in order or "ab")
            if int(parts["m"]) > 12:
                raise UnreadableValue(
                    f"{text!r} is not a date if the {'day' if order == 'ab' else 'month'} is "
                    "first, as the column shows it to be. Write every date as YYYY-MM-DD",
                    index,
                )
        return Date(int(parts["y"]), _month(parts["m"]), int(parts["d"]), nanoseconds)


def reference_date(text: str) -> Date:
    """The date after "since" in CF's time units, where the year is first however short it is.

    >>> reference_date("1-1-1")
    Date(year=1, month=1, day=1, nanoseconds=0)
    >>> reference_date("1992-10-8 6:00 5:30") == reference_date("19921008T0030Z")
    True
    """
    spelled = text.strip().lower()
    spelled = re.sub(r"^([0-9]{4})([0-9]{2})([0-9]{2})(?![0-9])", r"\1-\2-\3", spelled)
    spelled = re.sub(r"^([0-9]{4})([0-9]{2})(?![-0-9])", r"\1-\2", spelled)
    if match := _REFERENCE.fullmatch(spelled):
        day = f"{int(match['y']):05}-{match['m'] or 1}-{match['d'] or 1}"
        text = f"{day} {match['time'] or 0} {match['sign'] or '+'}{match['zone'] or 0}"
    return DateReader()([text])[0]


def _parts(text: str, index: int) -> tuple[dict[str, str], int]:
    """The groups of the spelling that a text has, and the nanoseconds of its time of day."""
    spelled = re.sub(r"^([0-9]{8})(?=(?:[0-9]{2}){1,3}z?$)", r"\1t", text.strip().lower())
    for pattern in _DATES:
        if match := pattern.match(spelled):
            parts = {"d": "1", **match.groupdict()}
            nanoseconds = _time_of_day(spelled, match.end())
            if nanoseconds is not None and _month(parts.get("m", "1")):
                return parts, nanoseconds
    raise UnreadableValue(
        f"{text!r} is not a date; write it as 2001-12-31 or 2001-12-31T18:30, "
        "with any zone as +01:00",
        index,
    )


def _month(text: str) -> int:
    """The month's number, or 0 if it is none."""
    if text.isdigit():
        return int(text)
    return next((i for i, name in enumerate(_MONTHS, 1) if name.startswith(text)), 0)


def _time_of_day(text: str, start: int) -> int | None:
    """The nanoseconds from midnight in UTC that `text[start:]` gives, or None if it is no time."""
    if start == len(text):
        return 0
    if not (match := _TIME.fullmatch(text, start)):
        return None
    hour, minute, second, hours, minutes = (
        int(match[key] or 0) for key in ("hour", "minute", "second", "hours", "minutes")
    )
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match["half"][0] == "p")
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0) or hours > 14:
        return None
    minute -= (hours * 60 + minutes) * (-1 if match["sign"] == "-" else 1)
    decimals = int((match["decimals"] or "").ljust(9, "0")[:9])
    return ((hour * 60 + minute) * 60 + second) * 10**9 + decimals
