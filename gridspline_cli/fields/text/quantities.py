"""Numbers as people type them, alone or followed by a unit."""

import re
from math import isfinite, nan
from typing import Any

from gridspline_cli.errors import CallError

#: An unsigned decimal number, as a regular expression.
DIGITS = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
#: Numbers such as 1,500 and 1.500, whose mark may be decimal or may group thousands.
GROUPED_BY_COMMA, GROUPED_BY_POINT = (
    rf"^[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$" for mark in ",."
)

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
