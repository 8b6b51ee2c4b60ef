"""Dates, in every calendar and spelling."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made import series
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, DataError
from gridspline_cli.fields.cf.time import date_of_day, day_number, decoded_dates

DAYS = np.arange(0.0, 800, 10)
CALENDARS = [
    "standard",
    "gregorian",
    "proleptic_gregorian",
    "julian",
    "noleap",
    "365_day",
    "all_leap",
    "360_day",
]


def at(field, dates, **options):
    return interpolate(field, {"time": dates}, **options).f.values


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize("year", [1582, 1899])
def test_dates_are_read_in_the_axis_own_calendar(calendar, decoded, year):
    units = f"days since {year}-01-01"
    field = series(DAYS, units, calendar)
    field = xr.decode_cf(field, decode_times=xr.coders.CFDatetimeCoder(True)) if decoded else field
    date = cftime.datetime(year + 1, 3, 5, 18, calendar=calendar)
    expected = cftime.date2num(date, units, calendar)
    for given in (f"{year + 1}-03-05T18:00", date, np.datetime64(f"{year + 1}-03-05T18")):
        assert_allclose(at(field, [given]), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "2000-03-14T18:30",
        "2000-03-14 18:30:00.000",
        "2000-3-14T18:30:00Z",
        "2000-03-14T20:30+02:00",
        "2000-03-15 00:00 +0530",
        "2000-03-14 13:30:00 UTC-5",
        "2000/03/14 18:30",
        "14.03.2000 18:30",
        "14/03/2000 18:30",
        "3/14/2000 6:30 PM",
        "14 Mar 2000 18:30",
        "14-MAR-2000 18:30",
        "March 14th, 2000, 6:30 p.m.",
        "Tue, 14 Mar 2000 18:30:00 GMT",
        "20000314T1830",
        "200003141830",
        pd.Timestamp("2000-03-14 19:30", tz="Europe/Berlin"),
        datetime.datetime(2000, 3, 14, 18, 30),
    ],
)
def test_spellings(text):
    assert_allclose(at(series(DAYS), [text]), 73 + 18.5 / 24, rtol=1e-13)


def test_a_column_tells_whether_the_day_is_first():
    assert_allclose(at(series(DAYS), ["01/02/2000", "13/02/2000"]), [31, 43])
    assert_allclose(at(series(DAYS), ["01/02/2000", "02/13/2000"]), [1, 43])
    with pytest.raises(DataError, match="'01/02/2000' is ambiguous"):
        at(series(DAYS), ["01/02/2000", "03/02/2000"])


@pytest.mark.parametrize(
    "text", ["2000-02-30", "2000-13-01", "2000-01-01T25:00", "01/02/03", "soon"]
)
def test_what_is_no_date_is_refused(text):
    with pytest.raises(DataError, match="date"):
        at(series(DAYS), [text])


def test_a_calendar_has_its_own_dates():
    assert_allclose(at(series(DAYS, calendar="360_day"), ["2000-02-30", ""]), [59, np.nan])
    with pytest.raises(DataError, match="noleap calendar has no date 2000-02-29"):
        at(series(DAYS, calendar="noleap"), ["2000-02-29"])


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ("hours since 2000-01-01 06:00:00 +06:00", 36),
        ("hours since 2000-1-1 0:0:0.0", 36),
        ("minutes since 2000-01-02T11:00:00Z", 60),
        ("Days since 1999-12-31 00:00:00 0:00", 2.5),
    ],
)
def test_reference_dates(units, expected):
    assert_allclose(at(series(DAYS, units), ["2000-01-02T12:00"]), expected)


def test_nanoseconds_keep_their_digits():
    start = np.datetime64("2024-05-05T12:00:00", "ns")
    stamps = start + (10 * np.arange(8)).astype("m8[ns]")
    decoded = xr.Dataset({"f": ("time", np.arange(8.0))}, {"time": stamps})
    stored = decoded.assign_coords(
        time=("time", stamps.astype("i8"), {"units": "nanoseconds since 1970-01-01"})
    )
    for field in (decoded, stored):
        assert_allclose(at(field, ["2024-05-05T12:00:00.000000025"]), 2.5, rtol=1e-12)
        assert_array_equal(
            resample(field, factor=2).time.values.astype("i8"),
            start.astype("i8") + 5 * np.arange(15),
        )


@pytest.mark.parametrize(
    ("units", "calendar", "date", "number"),
    [
        ("months since 2000-01-01", "standard", "2000-03-01", 2),
        ("months since 2000-01-01", "standard", "2000-02-15T12:00", 1.5),
        ("months since 1999-12-31", "noleap", "2000-02-28", 2),
        ("years since 2000-01-01", "standard", "2002-07-02T12:00", 2.5),
    ],
)
def test_months_and_years_are_the_calendars_if_a_date_is_asked(units, calendar, date, number):
    field = series(np.arange(0, 9, 0.5), units, calendar)
    assert_allclose(at(field, [date]), number, rtol=1e-13)
    assert_allclose(at(field, [3.25]), 3.25, rtol=1e-13)


def test_units_that_cannot_be_decoded_leave_a_numeric_axis():
    field = series(DAYS, "moons since 2000-01-01")
    assert_allclose(at(field, [12.5]), 12.5)
    with pytest.raises(DataError, match="give numbers"):
        at(field, ["2000-03-01"])


def test_a_climatology_repeats_with_the_calendar():
    middles = np.array([15.5, 45, 74.5, 105, 135.5, 166, 196.5, 227.5, 258, 288.5, 319, 349.5])
    field = series(middles, "days since 2001-01-01").assign(
        f=("time", np.cos(middles * 2 * np.pi / 365))
    )
    values = at(field, ["2001-01-01", "1950-01-01", "2044-07-02T12:00"], periodic="time")
    assert_allclose(values, [1, 1, -1], atol=1e-3)
    assert_allclose(values[0], values[1], rtol=1e-13)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_resampling_by_durations_and_dates(calendar):
    field = xr.decode_cf(series(np.arange(10), calendar=calendar))
    fine = resample(field, step={"time": "6h"})
    assert_allclose(fine.f, np.arange(0, 9.1, 0.25), atol=1e-13)
    assert fine.time.dt.hour.values[:5].tolist() == [0, 6, 12, 18, 0]
    assert type(fine.time.values[0]) is type(field.time.values[0])
    some = resample(field, to={"time": slice("2000-01-02", "2000-01-03", "30min")})
    assert_allclose(some.f, np.linspace(1, 2, 49), rtol=1e-13)
    with pytest.raises(CallError, match="Months and years vary"):
        resample(field, step={"time": "1month"})


def test_resampled_dates_are_written_without_loss(tmp_path):
    resample(xr.decode_cf(series(np.arange(10))), step={"time": "8h"}).to_netcdf(tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").time.dt.round("s").dt.hour.values[:3].tolist() == [
        0,
        8,
        16,
    ]


def test_axes_of_pandas_types():
    hours = pd.to_timedelta(np.arange(5), "h")
    leads = xr.Dataset({"f": ("time", np.arange(5.0))}, {"time": hours})
    assert_allclose(at(leads, [pd.Timedelta("90min"), datetime.timedelta(hours=2)]), [1.5, 2])
    zoned = leads.assign_coords(time=pd.Timestamp("2000-01-01", tz="Asia/Tokyo") + hours)
    assert_allclose(at(zoned, ["1999-12-31T16:30"]), 1.5)
    assert_allclose(resample(zoned, step="30min").f, np.arange(0, 4.1, 0.5), atol=1e-14)


def test_a_time_derivative_is_per_unit_of_the_axis():
    field = series(DAYS)
    field.f.attrs["units"] = "K"
    for given in (field, xr.decode_cf(field)):
        result = interpolate(given, {"time": ["2000-02-01"]}, derivative="time").df_dtime
        assert_allclose(result, 1, rtol=1e-12)
        assert result.units == "K days-1"


# --- Dates coded as numbers, and the rarer forms of CF's time units.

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


@pytest.mark.parametrize("calendar", ["standard", "julian", "noleap", "all_leap", "360_day"])
def test_days_and_dates_convert_both_ways(calendar):
    dates = [(1, 1, 1), (1582, 10, 4), (1582, 10, 15), (1900, 3, 1), (2000, 2, 28), (9000, 12, 30)]
    days = [day_number(calendar, *date) for date in dates]
    assert [(d.year, d.month, d.day) for d in date_of_day(calendar, days)] == dates
