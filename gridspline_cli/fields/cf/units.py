"""The one table of units: how each is spelled, what it measures, and how to convert it.

A spelling is read as UDUNITS reads it, as a product of powers, so ``m s-1``, ``m/s`` and
``m s**-1`` are one unit. A word that the table lacks is a unit of its own, compared without case.
pint and cf-units know more words, but the one takes longer to import than a small job takes to
run, the other needs a C library, and neither knows ``degrees_south`` or that ``mb`` is a pressure.
"""

import re
from collections import Counter
from functools import lru_cache
from math import isclose, pi
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.fields.cf.attributes import attribute

Measure = Literal["length", "pressure", "duration", "angle"]
Heading = Literal["north", "east"]

DEGREES_NORTH, DEGREES_EAST = "degrees_north", "degrees_east"

#: Nanoseconds in each unit of time that has one length in every calendar.
TICKS = {
    name: ticks
    for ticks, names in {
        1: "ns nanosecond nanoseconds",
        10**3: "us microsecond microseconds",
        10**6: "ms msec msecs millisec millisecs millisecond milliseconds",
        10**9: "s sec secs second seconds",
        60 * 10**9: "min mins minute minutes",
        3600 * 10**9: "h hr hrs hour hours",
        86400 * 10**9: "d day days",
        7 * 86400 * 10**9: "w week weeks",
    }.items()
    for name in names.split()
}
DAY = TICKS["d"]

_MEASURES: dict[str, Measure] = {"m": "length", "pa": "pressure", "s": "duration", "deg": "angle"}
#: For each base unit, the size and the spellings of its multiples. Words also take a plural s.
_MULTIPLES: dict[str, dict[float, str]] = {
    "m": {
        1: "m meter metre gpm",
        1e3: "km kilometer kilometre",
        1e-2: "cm centimeter centimetre",
        1e-3: "mm millimeter millimetre",
        1e-6: "um µm μm micron micrometer micrometre",
        1e-9: "nm nanometer nanometre",
        0.3048: "ft foot feet",
        1200 / 3937: "us_survey_foot us_survey_feet",
        1609.344: "mi mile",
        1852: "nmi nautical_mile",
    },
    "pa": {
        1: "pa pascal",
        1e2: "hpa hectopascal mb mbar millibar",
        1e3: "kpa kilopascal cbar centibar",
        1e4: "dbar decibar",
        1e5: "bar",
        101325: "atm atmosphere",
    },
    "deg": {
        1: "deg degree ° º grad arc_degree arcdeg",
        1 / 60: "arcmin arcminute arc_minute",
        1 / 3600: "arcsec arcsecond arc_second",
        180 / pi: "rad radian",
    },
    "kg": {1: "kg kilogram", 1e-3: "g gram"},
    "k": {1: "k kelvin deg_k"},
    "deg_c": {1: "deg_c celsius"},
    "w": {1: "w watt"},
    "j": {1: "j joule"},
    "%": {1: "% percent"},
    "1": {1: "dimensionless unitless nondimensional fraction"},
}
_WORDS: dict[str, tuple[float, str]] = {
    **{word: (tick / TICKS["s"], "s") for word, tick in TICKS.items()},
    **{
        spelling: (size, base)
        for base, multiples in _MULTIPLES.items()
        for size, words in multiples.items()
        for word in words.split()
        for spelling in ((word, f"{word}s") if len(word) > 2 else (word,))
    },
}
#: Symbols that mean another unit in lower case, or that differ only in the case of a prefix.
_CASED = {"Mm": (1e6, "m"), "MPa": (1e6, "pa"), "mPa": (1e-3, "pa"), "Mg": (1e3, "kg")}
_HEADINGS: dict[str, tuple[int, Heading]] = {
    "n": (1, "north"),
    "s": (-1, "north"),
    "e": (1, "east"),
    "w": (-1, "east"),
}
_DEGREE = r"(?:(?:decimal[_ ]?)?deg(?:ree)?s?|[°º]|grad)"
_HEADING = r"(n(?:orth)?|s(?:outh)?|e(?:ast)?|w(?:est)?)"
_FACTOR = re.compile(
    r"\s*(?P<over>/|per\s)?[\s.*·]*"
    r"(?:(?P<number>[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)|(?P<word>(?:[^\W\d]|[%°])+))"
    r"(?:(?:\^|\*\*)?\(?(?P<power>[-+]?[0-9])\)?)?"
)
_SUPERSCRIPTS = str.maketrans("⁻¹²³\u2212", "-123-")
#: UDUNITS takes any of these words between a unit and its origin.
_SINCE = re.compile(r"\s+(?:since|after|from|ref)\s+(?=[-+]?[0-9])|\s+since\s+|\s*@\s*", re.I)


class _Unit(NamedTuple):
    """`size` times a product of powers of base units. Degrees south or west have size -1."""

    size: float
    powers: frozenset[tuple[str, int]]
    heading: Heading | None = None


def units_of(variable: xr.Variable) -> str:
    """A variable's units, or "" if it has none."""
    units = attribute(variable, "units")
    return "" if units is None else str(units).strip()


def split_since(units: str) -> tuple[str, str]:
    """The two parts of "UNIT since DATE". Other units come back whole, with "" for the date.

    >>> split_since("Hours SINCE 2001-01-01 06:00"), split_since("m s-1")
    (('Hours', '2001-01-01 06:00'), ('m s-1', ''))
    """
    unit, *reference = _SINCE.split(units.strip(), maxsplit=1)
    return unit, "".join(reference)


def is_time_since(units: str) -> bool:
    """Whether units have the form "UNIT since DATE", be the date readable or not."""
    unit, reference = split_since(units)
    return bool(reference) and (measure_of(unit) == "duration" or "since" in units.lower())


def measure_of(units: str) -> Measure | None:
    """What units measure, if it is something that `convert` has several units for.

    >>> measure_of("mb"), measure_of("Grad"), measure_of("degC"), measure_of("days since 2001-1-1")
    ('pressure', 'angle', None, None)
    """
    powers = _parsed(units).powers
    return next((measure for base, measure in _MEASURES.items() if powers == {(base, 1)}), None)


def is_known(units: str) -> bool:
    """Whether the table has every word of these units."""
    return all(base in _MULTIPLES or base == "s" for base, _ in _parsed(units).powers)


def heading_of(units: str) -> Heading | None:
    """The direction along which degrees count: "north" for north or south, "east" or None."""
    return _parsed(units).heading


def tick_of(units: str) -> int | None:
    """The nanoseconds in a unit of duration, or None for other units."""
    return round(_parsed(units).size * TICKS["s"]) if measure_of(units) == "duration" else None


def conversion_factor(source: str, target: str) -> float | None:
    """What turns numbers in `source` units into `target` units, or None if nothing does.

    If either is "", the numbers are taken as they are. Times since two different dates have no
    factor: `TimeUnits.converted` is for them.
    """
    if not source.strip() or not target.strip():
        return 1.0
    (source, since), (target, other_since) = split_since(source), split_since(target)
    if since.casefold() != other_since.casefold():
        return None
    if measure_of(target) == "angle" and re.fullmatch(_HEADING, source, re.I):
        source = f"degrees_{source}"  # as in the header "lon (W)"
    old, new = _parsed(source), _parsed(target)
    if old.powers != new.powers or {old.heading, new.heading} == {"north", "east"}:
        return None
    factor = old.size / new.size
    return 1.0 if isclose(factor, 1, rel_tol=1e-14) else factor


def convert(numbers: Any, source: str, target: str) -> Floats | None:
    """Numbers in `source` units as float64 in `target` units; None if those measure another thing.

    >>> convert([850, 500], "mb", "Pa"), convert([70], "degrees_west", "degrees_east")
    (array([85000., 50000.]), array([-70.]))
    >>> convert([1], "ms", "m") is None
    True
    """
    if (factor := conversion_factor(source, target)) is None:
        return None
    numbers = np.asarray(numbers, np.float64)
    # 0.01 is not exact but 100 is, so dividing keeps 85000 Pa on the node at 850 hPa.
    if abs(factor) < 1 and isclose(divisor := round(1 / factor), 1 / factor, rel_tol=1e-14):
        return numbers / divisor
    return numbers * (round(factor) if isclose(round(factor), factor, rel_tol=1e-14) else factor)


def same_units(*spellings: str) -> bool:
    """Whether these may all be one unit; an empty one may be any."""
    given = [text for text in spellings if text.strip()]
    return all(conversion_factor(text, other) == 1 for text in given for other in given)


def in_degrees(variable: xr.Variable) -> bool:
    """Whether an angle's units are degrees, as they are taken to be if it has none."""
    units = units_of(variable)
    if measure_of(units) == "angle":
        return abs(_parsed(units).size) == 1
    return not units or units.lower().startswith("deg")  # such as "degrees (0 to 360)"


@lru_cache(maxsize=256)
def _parsed(units: str) -> _Unit:
    """The unit that a text spells. A text that is no product of powers is one unknown word."""
    text = " ".join(units.translate(_SUPERSCRIPTS).split())
    is_plural = re.fullmatch(r"(?i:.*degrees)|[dD]egs", text)  # and so not degrees south
    if not is_plural and (match := re.fullmatch(rf"{_DEGREE}[-_ ]?{_HEADING}", text, re.I)):
        sign, heading = _HEADINGS[match[1][0].lower()]
        return _Unit(sign, frozenset({("deg", 1)}), heading)
    text = re.sub(rf"(?i){_DEGREE}[_ ]?(c|k|f)(?:elsius|elvin|ahrenheit)?\b", r"deg_\1", text)
    text = re.sub(rf"(?i)^{_DEGREE}([_ ]?t(rue)?)?$", "deg", text)  # a bearing from true north
    size, position, powers = 1.0, 0, Counter[str]()
    while position < len(text) and (match := _FACTOR.match(text, position)):
        power = int(match["power"] or 1) * (-1 if match["over"] else 1)
        word = match["word"] or ""
        multiple, base = _CASED.get(word) or _WORDS.get(word.lower(), (1, word.casefold()))
        if match["number"]:
            multiple, base = float(match["number"]), "1"
        if not 1e-30 < multiple < 1e30:  # no unit is so, and its powers would overflow
            break
        size, position = size * multiple**power, match.end()
        powers[base] += power
    if position < len(text) or split_since(text)[1]:
        return _Unit(1, frozenset({(text.casefold(), 1)}))
    return _Unit(size, frozenset((b, p) for b, p in powers.items() if p and b != "1"))
