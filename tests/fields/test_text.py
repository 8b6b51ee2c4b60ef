"""Degrees, minutes and seconds."""

import pytest

from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.text import NORTH_SOUTH, DateReader, parse_angle, reference_date


@pytest.mark.parametrize(
    "text",
    [
        *("51°30'45\"", "51° 30' 45''", "51º30\u201945\u2019\u2019", "51\u02da30\u203245\u2033"),
        *("51:30:45", "51 30 45", "51d30m45s", "51d30'45\"", "51°30.75'", "51°30,75'"),
        *("51 deg 30.75'", "51.5125°"),
    ],
)
def test_spellings(text):
    spelled = [text, f"-{text}", f"{text}N", f"{text} S", f"s {text}", f"{text} North"]
    expected = [51.5125 * sign for sign in (1, -1, 1, -1, -1, 1)]
    assert [parse_angle(x, NORTH_SOUTH) for x in spelled] == pytest.approx(expected, rel=1e-15)


def test_hyphens_or_two_parts_need_a_hemisphere():
    for text in ("51-30.0", "51-30-00", "51 30"):
        assert (parse_angle(text, NORTH_SOUTH), parse_angle(f"{text}S", NORTH_SOUTH)) == (
            None,
            -51.5,
        )


@pytest.mark.parametrize(
    "text", ["51°60'N", "51.5°30'N", "-51°30'S", "N51S", "51°30'E", "51d30m45S", "N"]
)
def test_what_is_no_latitude(text):
    assert parse_angle(text, NORTH_SOUTH) is None


# --- The dates in CF's time units, and the order of day and month.


@pytest.mark.parametrize(
    ("text", "day", "hours"),
    [
        ("2001", (2001, 1, 1), 0),
        ("2001-2", (2001, 2, 1), 0),
        ("200102", (2001, 2, 1), 0),
        ("1-2-3 4", (1, 2, 3), 4),
        ("-4713-1-1 12:00", (-4713, 1, 1), 12),
        ("+2001-02-03 UTC", (2001, 2, 3), 0),
        ("2001-02-03 +01:00", (2001, 2, 3), -1),
        ("2001-02-03+01", (2001, 2, 3), -1),
        ("2001-02-03 -6", (2001, 2, 3), 6),
        ("2001-02-03 00:00:00 5:30", (2001, 2, 3), -5.5),
        ("2001-02-03 06:00 0530", (2001, 2, 3), 0.5),
        ("2001-02-03T06:00:00.0-0600", (2001, 2, 3), 12),
        ("2001-02-03 06:00:00 UTC+1", (2001, 2, 3), 5),
        ("2001-02-03 5:30", (2001, 2, 3), 5.5),
        ("20010203T063000Z", (2001, 2, 3), 6.5),
        ("2001020306", (2001, 2, 3), 6),
        ("2001-02-03_06:00:00", (2001, 2, 3), 6),
        ("3-Feb-2001 06:00", (2001, 2, 3), 6),
    ],
)
def test_reference_dates(text, day, hours):
    assert reference_date(text) == (*day, hours * 3600 * 10**9)


@pytest.mark.parametrize(
    "text", ["2001-02-03-06:00", "2001-02-03 06:00 EST", "01-02-2001", "start"]
)
def test_doubtful_reference_dates_are_refused(text):
    with pytest.raises(UnreadableValue):
        reference_date(text)


def test_dots_are_day_first_even_among_dates_that_are_not():
    dates = DateReader()(["12/31/2001", "01.02.2001"])
    assert [date[:3] for date in dates] == [(2001, 12, 31), (2001, 2, 1)]


def test_a_column_has_one_order():
    with pytest.raises(UnreadableValue, match="'12/31/2001' is not a date if the day is first"):
        DateReader()(["31/12/2001", "12/31/2001"])
