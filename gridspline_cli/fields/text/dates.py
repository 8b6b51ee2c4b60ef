"""Dates as people spell them, read without regard to any calendar."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.text.quantities import TICKS

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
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


class Date(NamedTuple):
    """A day, and the nanoseconds from its midnight in UTC, which a zone may push out of the day."""

    year: int
    month: int
    day: int
    nanoseconds: int


class DateReader:
    """Reads one column of dates. Its own values must tell whether the day or the month is first."""

    def __init__(self) -> None:
        self._day_first: bool | None = None

    def __call__(self, texts: Sequence[str]) -> list[Date]:
        """The dates; `UnreadableValue` tells which text is none."""
        spelled = [_parts(text, index) for index, text in enumerate(texts)]
        for parts, _ in spelled:
            if "a" in parts and self._day_first is None:
                if int(parts["a"]) > 12 or parts["s"] == ".":  # dots are never month first
                    self._day_first = True
                elif int(parts["b"]) > 12:
                    self._day_first = False
        dates = []
        for index, (parts, nanoseconds) in enumerate(spelled):
            if "a" in parts:
                if self._day_first is None and int(parts["a"]) != int(parts["b"]):
                    raise UnreadableValue(
                        f"{texts[index]!r} is ambiguous: the day or the month may be first. "
                        "Write it as YYYY-MM-DD",
                        index,
                    )
                parts["d"], parts["m"] = (parts[k] for k in ("ab" if self._day_first else "ba"))
            dates.append(Date(int(parts["y"]), _month(parts["m"]), int(parts["d"]), nanoseconds))
        return dates


def reference_date(text: str) -> Date:
    """The date in CF units, whose year comes first however short it is, as in ``1-1-1``."""
    text = re.sub(
        r"^([0-9]{1,2})(?=-[0-9]{1,2}-[0-9]{1,2}\b)", lambda m: m[1].zfill(4), text.strip()
    )
    return DateReader()([re.sub(r"(:[0-9.]+) +(?=0?0:00$)", r"\1 +", text)])[0]


def _parts(text: str, index: int) -> tuple[dict[str, str], int]:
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
    return ((hour * 60 + minute) * 60 + second) * TICKS["s"] + decimals
