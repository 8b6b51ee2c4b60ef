"""The dates in CF's time units, and the order of day and month."""

import pytest

from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.text.dates import DateReader, reference_date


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
