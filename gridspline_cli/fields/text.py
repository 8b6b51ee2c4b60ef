"""Numbers, angles and dates as people type them.

These parsers see only text. They know no axis, table of units or calendar: `axes/typed_values.py`
turns what they find into numbers on a coordinate.
"""

import re
from collections.abc import Iterable, Sequence
from math import isfinite, nan
from typing import Any, NamedTuple

from gridspline_cli.errors import CallError, UnreadableValue

#: An unsigned decimal number, as a regular expression.
DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
#: Numbers such as 1,500 and 1.500, whose mark may be decimal or may group thousands.
GROUPED_BY_COMMA, GROUPED_BY_POINT = (
    rf"^[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$" for mark in ",."
)

#: No number, angle, date or name of a coordinate has more characters. Longer texts are kept from
#: the parsers, whose time may grow with the square of the length.
LONGEST_VALUE = 400

#: C programs print NaN with a sign, and on Windows as "-nan(ind)".
_BLANK = re.compile(r"|[-+]?nan(?:\(\w*\))?|na|#?n/a|null|none|nat|--?")
#: Fortran writes a D for the E of an exponent.
_NUMBER = re.compile(rf"[-+]?(?:{DIGITS}(?:[ed][-+]?[0-9]+)?|inf|infinity)")
#: A unit has digits only as powers, so that "1h30" and "5m12" are not taken for products.
_WITH_UNIT = re.compile(
    rf"([-+]?{DIGITS}(?:[eE][-+]?[0-9]+)?)\s*((?:[^\W\d]|[°%])(?:[^\W\d]|[ /]|(?:\^-?|-)[0-9])*)"
)


def cleaned(text: str) -> str:
    """A text without padding, and with a plain minus sign.

    The apostrophe that keeps a spreadsheet from running ``-5km`` as a formula goes too, so that a
    table that we wrote can be read again.
    """
    text = text.strip().replace("\u2212", "-")
    return text[1:] if text.startswith(("'-", "'+")) else text


def is_blank(text: str) -> bool:
    """Whether a text is empty, or is a word such as NaN or NA that stands for no value."""
    return bool(_BLANK.fullmatch(cleaned(text).lower()))


def parse_number(text: str) -> float | None:
    """The number in a text, NaN if it is blank, or None if it is something else.

    >>> parse_number("1.5D2"), parse_number("NA"), parse_number("2km")
    (150.0, nan, None)
    """
    text = cleaned(text).lower()
    if _NUMBER.fullmatch(text):
        return float(text.replace("d", "e"))
    return nan if _BLANK.fullmatch(text) else None


def number_and_unit(text: str) -> tuple[float, str] | None:
    """A number and the words after it, which may or may not be a unit; None for any other text.

    >>> number_and_unit("850hPa"), number_and_unit("-2 m s-1"), number_and_unit("1h30")
    ((850.0, 'hPa'), (-2.0, 'm s-1'), None)
    """
    match = _WITH_UNIT.fullmatch(cleaned(text))
    return (float(match[1]), match[2]) if match else None


def name_and_units(heading: str) -> tuple[str, str]:
    """A column's heading, split from any brackets at its end.

    >>> name_and_units("depth [ km ]"), name_and_units("depth")
    (('depth', 'km'), ('depth', ''))
    """
    match = re.fullmatch(r"(.*?)\s*[(\[]\s*(.+?)\s*[)\]]", heading, re.DOTALL)
    return (match[1], match[2]) if match else (heading, "")


def ambiguous_mark(text: str) -> str:
    """The message for a number whose mark may group thousands."""
    return (
        f"{text!r} is ambiguous: its mark may be decimal, or group thousands. "
        "Use decimal points, and no grouping"
    )


def finite_number(what: str, value: Any) -> float:
    """An option's value as a finite number. `what` names the option, if it is refused."""
    result = parse_number(str(value))
    if result is None or not isfinite(result):
        raise CallError(f"{what} is {value!r}; it must be a number")
    return result


def whole_number(what: str, value: Any, remedy: str = "") -> int:
    """An option's value as a whole number, 1 or more. `remedy` ends the message if it is none."""
    result = parse_number(str(value))
    if result is None or not isfinite(result) or result < 1 or result % 1:
        raise CallError(f"{what} is {value!r}; it must be a whole number, 1 or more{remedy}")
    return int(result)


# --- Angles in degrees, minutes and seconds, or with a hemisphere

#: The letters of the positive and of the negative hemisphere.
NORTH_SOUTH, EAST_WEST = "ns", "ew"

#: Keyboards and word processors put many look-alikes for the marks of degrees, minutes and seconds.
_PLAIN_MARKS = str.maketrans(
    {
        **dict.fromkeys("\u00ba\u02da", "°"),
        **dict.fromkeys("\u2032\u2019\u2018\u00b4\u02b9`", "'"),
        **dict.fromkeys("\u2033\u201d\u201c\u02ba", '"'),
    }
)
_SIDE = r"(?:(?i:north|south|east|west|[nsew]))?"
_D, _M, _S = (rf"(?P<{name}>{DIGITS})" for name in ("degrees", "minutes", "seconds"))


def _form(body: str) -> re.Pattern[str]:
    return re.compile(rf"(?P<before>{_SIDE})\s*(?P<sign>[-+]?){body}\s*(?P<after>{_SIDE})")


#: 51d30m15s, in which a small s marks the seconds, and not the south.
_LETTERED = _form(rf"{_D}\s*d\s*{_M}\s*m(?:\s*{_S}\s*s)?")
#: 51.5, 51°30'15", 51d30' and 51:30:15.
_MARKED = _form(
    rf"""{_D}\s*(?:(?:°|(?i:deg)|d(?=\s*[0-9.]+')|:)\s*(?:{_M}\s*(?:[':]\s*(?:{_S}\s*"?)?)?)?)?"""
)
#: 51 30 15 and, as mariners write it, 51-30.25.
_UNMARKED = _form(rf"{_D}(?:\s+|-){_M}(?:(?:\s+|-){_S})?")


def parse_angle(text: str, hemispheres: str) -> float | None:
    """The degrees in a text, or None if it is no angle in these `hemispheres`.

    >>> parse_angle("48°30'S", NORTH_SOUTH), parse_angle("W 0 45 00", EAST_WEST)
    (-48.5, -0.75)
    >>> parse_angle("48.1N", EAST_WEST) is None
    True
    """
    text = cleaned(text).translate(_PLAIN_MARKS).replace("''", '"')
    # After minutes have begun, a comma cannot be grouping thousands.
    text = re.sub(r"([°' -][0-9]{1,2}),(?=[0-9])", r"\1.", text)
    match = _LETTERED.fullmatch(text) or _MARKED.fullmatch(text) or _UNMARKED.fullmatch(text)
    if not match:
        return None
    letter = (match["before"][:1] + match["after"][:1]).lower()
    if letter not in ("", *hemispheres) or (letter and match["sign"] == "-"):
        return None
    if match.re is _UNMARKED and not letter and (not match["seconds"] or "-" in text[1:]):
        return None  # it may as well be two numbers, or a date
    parts = [float(x) for x in match.group("degrees", "minutes", "seconds") if x]
    if any(x % 1 for x in parts[:-1]) or any(x >= 60 for x in parts[1:]):
        return None
    degrees = sum(x / 60**k for k, x in enumerate(parts))
    return -degrees if match["sign"] == "-" or letter == hemispheres[1] else degrees


# --- Dates, in no particular calendar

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
