"""A date in one column, and a time of day in another."""

import numpy as np
import pytest
from made import series, store
from numpy.testing import assert_allclose


def test_a_date_beside_a_time_of_day(read):
    store("series.nc", series(np.arange(40.0)))
    for header, time in (("time", "6"), ("Time UTC", "06:00"), ("hour", "06"), ("time", "600")):
        result = read(f"date,{header}\n2000-01-14,{time}\n,{time}\n", field="series.nc")
        assert_allclose(result.numbers("f"), [13.25, np.nan])
    assert "--column" in read("date,time\n2000-01-14,6.5\n", code=2, field="series.nc").err
    assert "UTC" in read("time (CET)\n2000-01-14\n", code=1, field="series.nc").err


@pytest.mark.parametrize(
    ("header", "last", "hours"),
    [("time", "16", [15, 16]), ("time", "130", [0.25, 1.5]), ("hhmm", "30", [0.25, 0.5])],
)
def test_the_whole_column_tells_hours_from_hhmm(read, header, last, hours):
    store("series.nc", series(np.arange(40.0), "hours since 2000-01-01"))
    text = f"date,{header}\n" + "2000-01-01,15\n" * 70 + f"2000-01-01,{last}\n2000-01-01,NA\n"
    result = read(text, "--memory 1kB", field="series.nc")
    assert_allclose(result.numbers("f")[[0, -2, -1]], [*hours, np.nan])


@pytest.mark.parametrize(
    ("header", "code", "message"),
    [("hour (local)", 1, "needs UTC"), ("time (s)", 2, "time (s) is in s")],
)
def test_the_units_of_a_time_of_day_count(read, header, code, message):
    store("series.nc", series(np.arange(40.0)))
    assert message in read(f"date,{header}\n2000-01-14,600\n", code=code, field="series.nc").err


def test_a_column_of_whole_times_needs_no_date_beside_it(read):
    store("series.nc", series(np.arange(40.0)))
    result = read("date,time\n2000-01-01,2000-01-03T12:00\n", field="series.nc")
    assert_allclose(result.numbers("f"), [2.5])
