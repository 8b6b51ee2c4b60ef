"""Numbers, angles and durations as people type them."""

import re
from math import isfinite, nan
from typing import Any

import numpy as np

from gridspline_cli.errors import CallError

#: Nanoseconds in each unit of time that has one length in every calendar.
TICKS = {
    name: ticks
    for ticks, names in {
        1: "ns nanosecond nanoseconds",
        10**3: "us microsecond microseconds",
        10**6: "ms msec msecs millisec millisecond milliseconds",
        10**9: "s sec secs second seconds",
        60 * 10**9: "min mins minute minutes",
        3600 * 10**9: "h hr hrs hour hours",
        86400 * 10**9: "d day days",
        7 * 86400 * 10**9: "w week weeks",
    }.items()
    for name in names.split()
}
DAY = TICKS["d"]

_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "--"}
_DIGITS = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}(?:[ed][-+]?[0-9]+)?|inf|infinity)")
_ANGLE = re.compile(
    rf"""([nsew]?)\s*([-+]?)({_DIGITS})\s*
    (?:(?:[°º]|deg|:)\s*(?:({_DIGITS})\s*(?:['\u2032:]\s*(?:({_DIGITS})\s*(?:["\u2033]|'')?)?)?)?)?
    \s*([nsew]?)""",
    re.VERBOSE,
)


def is_blank(text: str) -> bool:
    """Whether a text says that there is no value."""
    return text.strip().lower() in _BLANKS


def number(text: str, hemispheres: str = "") -> float | None:
    """The number in a text, NaN if it is blank, or None if it is something else.

    `hemispheres` has the positive and the negative letter that an angle may carry.

    >>> number("48°30'S", "ns"), number("1.5D2"), number("48.1N", "ew")
    (-48.5, 150.0, None)
    """
    text = text.strip().lower().replace("\u2212", "-")
    if text in _BLANKS:
        return nan
    if _NUMBER.fullmatch(text):
        return float(text.replace("d", "e"))
    if not hemispheres or not (match := _ANGLE.fullmatch(text)):
        return None
    before, sign, degrees, minutes, seconds, after = match.groups("0")
    letter = before + after
    if letter not in ("", *hemispheres) or (letter and sign == "-"):
        return None
    if max(float(minutes), float(seconds)) >= 60:
        return None
    angle = float(degrees) + float(minutes) / 60 + float(seconds) / 3600
    return -angle if sign == "-" or letter == hemispheres[1] else angle


def duration(value: Any) -> float | None:
    """The nanoseconds in a timedelta, or in a text such as ``30min``; otherwise None."""
    if isinstance(value, np.timedelta64) or hasattr(value, "total_seconds"):
        return float(np.timedelta64(value) / np.timedelta64(1, "ns"))
    match = re.fullmatch(rf"([-+]?{_DIGITS})?\s*([a-z]+)", str(value).strip().lower())
    return float(match[1] or 1) * TICKS[match[2]] if match and match[2] in TICKS else None


def finite(what: str, value: Any) -> float:
    """The finite number that an option must be."""
    result = number(str(value))
    if result is None or not isfinite(result):
        raise CallError(f"{what} is {value!r}; it must be a number")
    return result


def count(what: str, value: Any, remedy: str = "") -> int:
    """The whole number, 1 or more, that an option must be."""
    result = number(str(value))
    if result is None or not isfinite(result) or result < 1 or result % 1:
        raise CallError(f"{what} is {value!r}; it must be a whole number, 1 or more{remedy}")
    return int(result)
