"""The table of units, and the reader of links."""

import numpy as np
import pytest
import xarray as xr

from gridspline_cli.fields.cf import units
from gridspline_cli.fields.cf.attributes import linked
from gridspline_cli.fields.cf.time import same_calendar

#: Each line spells one unit, and no two lines spell the same.
SPELLINGS = [
    "m s-1|m/s|m s**-1|m s^-1|m.s-1|meters per second|metre/sec|m s⁻¹|M/S",
    "m|meter|Metres|METERS",
    "ms|milliseconds|msec",
    "s|seconds|sec",
    "mm|millimetres",
    "Mm|1000 km",
    "hPa|mb|mbar|millibars|hpa|100 Pa",
    "Pa|pascal",
    "kg m-2 s-1|kg/m2/s|kg m**-2 s**-1|kg/m^2/s|s-1 kg m-2",
    "W m-2|W/m2|W/m²|watts/meter2",
    "K|kelvin|degK|degrees_K|Kelvin",
    "degC|degree_Celsius|°C|deg C|Celsius|degrees C",
    "degrees_north|degree_N|degreesN|degN|°N|Degrees North",
    "degrees_south|degS|degree_S",
    "degrees_east|degree_E|deg E",
    "degrees_west|degreesW",
    "rad|radians",
    "1|kg/kg|m3 m-3|dimensionless",
    "PSU|psu",
    "(0 - 1)|(0  - 1)",
    "days since 2001-01-01|Day SINCE 2001-01-01|d after 2001-01-01",
    "days since 2002-01-01",
]


def test_spellings_are_the_same_unit_only_within_a_line():
    spelled = [(line, text) for line in SPELLINGS for text in line.split("|")]
    for line, text in spelled:
        for other_line, other in spelled:
            assert units.same_units(text, other) == (line == other_line), (text, other)


@pytest.mark.parametrize("plain", ["degrees", "Degrees", "Grad", "deg", "degs", "°", ""])
def test_plain_degrees_may_be_north_or_east(plain):
    assert units.same_units(plain, "degrees_north")
    assert units.same_units(plain, "degrees_east")
    assert not units.same_units(plain, "degrees_north", "degrees_east")


@pytest.mark.parametrize(
    ("number", "source", "target", "expected"),
    [
        (85000, "Pa", "hPa", 850),
        (700, "mb", "Pa", 70000),
        (2.5, "km", "m", 2500),
        (35, "cm", "m", 0.35),
        (90, "min", "hours", 1.5),
        (np.pi, "rad", "degrees_east", 180),
        (70, "W", "degrees_east", -70),
        (33, "degrees_south", "degrees", -33),
        (36, "km/h", "m s-1", 10),
    ],
)
def test_conversions_land_on_round_numbers(number, source, target, expected):
    assert units.convert(number, source, target) == pytest.approx(expected, rel=2e-16, abs=0)


@pytest.mark.parametrize(
    ("source", "target"),
    [("m", "Pa"), ("ms", "m"), ("degC", "K"), ("degN", "degE"), ("days", "days since 2001-1-1")],
)
def test_other_quantities_are_not_converted(source, target):
    assert units.convert(1, source, target) is None


@pytest.mark.parametrize("text", ["0 m", "/0", "1e999", "m/", "((", "@", "since", "1e-400 s-9"])
def test_nonsense_is_only_itself(text):
    assert units.same_units(text, text)
    assert not units.same_units(text, "m")


def test_keywords_of_links_are_not_variables():
    attrs = {"cell_measures": "area: areacella", "formula_terms": "sigma: lev ps: PS"}
    assert linked(xr.Variable((), 0, attrs), attrs) == ["areacella", "lev", "PS"]


def test_calendars_have_several_names():
    assert same_calendar("365_day", "NOLEAP")
    assert same_calendar("gregorian", "proleptic_gregorian", "")
    assert not same_calendar("noleap", "standard")
