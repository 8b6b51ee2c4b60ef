"""Latitudes and longitudes in degrees, minutes and seconds, or with a hemisphere."""

import re

from gridspline_cli.fields.text.quantities import DIGITS, cleaned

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
