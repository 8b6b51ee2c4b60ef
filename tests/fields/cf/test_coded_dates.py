"""Dates coded as numbers, and the rarer forms of CF's time units."""

import numpy as np
import pytest
import xarray as xr
from made import series
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.coded_dates import decoded_dates

CODES = [
    ([20240130.5, 20240131.5, 20240201.5], "day as %Y%m%d.%f", "01-30T12 01-31T12 02-01T12"),
    ([20240228, 20240229, 20240301], "", "02-28 02-29 03-01"),
    ([202401, 202402, 202403], "", "01-01 02-01 03-01"),
    ([202401.5, 202402.5, 202403.5], "month as %Y%m.%f", "01-16T12 02-15T12 03-16T12"),
    ([2024013112, 2024013118, 2024020100], "", "01-31T12 01-31T18 02-01"),
    ([202401312330, 202402010000, 202402010030], "", "01-31T23:30 02-01 02-01T00:30"),
    ([2024031, 2024032, 2024033], "yyyyddd", "01-31 02-01 02-02"),
]


@pytest.mark.parametrize(("codes", "units", "dates"), CODES)
def test_coded_dates_are_dates(codes, units, dates):
    dates = np.array([f"2024-{date}" for date in dates.split()], "M8[s]")
    hours = (dates - dates[0]) / np.timedelta64(1, "h")
    field = xr.Dataset({"f": ("time", hours)}, {"time": ("time", codes, {"units": units})})
    assert_allclose(
        interpolate(field, {"time": dates[1] + np.timedelta64(900, "s")}).f, hours[1] + 0.25
    )
    fine = xr.decode_cf(resample(field, factor={"time": 2}))
    assert_array_equal(fine.time[::2], dates)
    assert_allclose(fine.f, (fine.time - dates[0]) / np.timedelta64(1, "h"), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "numbers", "units"),
    [
        ("time", [1700000000, 1700003600], ""),
        ("time", [200000, 200100], ""),
        ("time", [2000100, 2000200], ""),
        ("time", [20240101, 20240102], "s"),
        ("northing", [20240101, 20240102], ""),
    ],
)
def test_other_large_numbers_are_not(name, numbers, units):
    assert decoded_dates(name, xr.Variable(name, numbers, {"units": units})) is None


@pytest.mark.parametrize("codes", [[20240131, 20240166], np.float32([20240102, 20240104])])
def test_codes_that_cannot_be_dates_are_refused(codes):
    with pytest.raises(DataError, match="can replace its nodes"):
        resample(series(codes, "day as %Y%m%d.%f"), factor={"time": 2})


@pytest.mark.parametrize(
    ("units", "calendar", "expected"),
    [
        ("Days After 2000-01-01", "standard", 366),
        ("common_years since 2000-01-01", "standard", 366 / 365),
        ("years since 2000-01-01", "365_day", 1),
        ("months since 2000-01-01", "360_day", 12),
    ],
)
def test_forms_of_units(units, calendar, expected):
    field = series(np.arange(0.0, 400), units, calendar)
    assert_allclose(interpolate(field, {"time": "2001-01-01"}).f, expected)


def test_a_calendar_of_the_files_own_takes_no_dates():
    field = series(np.arange(99.0))
    field.time.attrs["month_lengths"] = [34] * 12
    with pytest.raises(DataError, match="give numbers"):
        interpolate(field, {"time": "2000-02-01"})


def test_auxiliary_dates_may_begin_with_a_gap():
    seen = np.array(["NaT", "2000-01-01", "2000-01-03"], "M8[s]")
    field = xr.Dataset({"f": ("x", [0.0, 1, 2])}, {"x": [0, 1, 2], "seen": ("x", seen)})
    expected = np.array(["NaT", "NaT", "2000-01-01", "2000-01-02", "2000-01-03"], "M8[s]")
    assert_array_equal(resample(field, factor=2).seen, expected)
