"""Bounds of times that have units of their own, or that are a climatology's."""

import cftime
import numpy as np
import pytest
import xarray as xr
from cell_means import cells, pairs
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import resample

NOON = "days since 2001-01-01 12:00"


def daily_rain(first, count, bounds_units, scale=1, shift=0):
    """Sums of 1, 2, .. on the days of 2001, stamped at noon."""
    days = first + np.arange(count)
    field = cells(np.append(days, days[-1] + 1) - 0.5, days + 1, "time", units=NOON)
    field.f.attrs["cell_methods"] = "time: sum"
    field["time_bnds"] = ((field.time_bnds + shift) * scale).assign_attrs(units=bounds_units)
    return field


OWN_UNITS = [("days since 2001-01-01", 1, 0.5), ("hours since 2000-12-31", 24, 1.5)]


@pytest.mark.parametrize("as_coordinate", [False, True])
@pytest.mark.parametrize("own", [*OWN_UNITS, ("days since 1990-01-01",)], ids=str)
def test_bounds_are_read_in_their_own_units_unless_those_are_stale(own, as_coordinate):
    field = daily_rain(0, 59, *own)
    field = field.set_coords("time_bnds") if as_coordinate else field
    found = xr.decode_cf(resample(field, step={"time": "1month"}, method="average"))
    assert_allclose(found.f, [sum(range(1, 32)), sum(range(32, 60))], rtol=1e-14)
    assert_array_equal(found.time_bnds[0], np.array(["2001-01", "2001-02"], "M8[D]"))
    sampled = xr.decode_cf(resample(field, step={"time": "2d"}))
    assert_array_equal(sampled.time_bnds[0], np.array(["2000-12-31T12", "2001-01-02T12"], "M8[h]"))


def test_joined_files_may_each_have_their_own(cli):
    daily_rain(0, 20, *OWN_UNITS[0]).to_netcdf("a.nc")
    daily_rain(20, 39, *OWN_UNITS[1]).to_netcdf("b.nc")
    cli("resample a.nc b.nc --step time=1month --method sum -o out.nc")
    assert_allclose(xr.load_dataset("out.nc").f, [sum(range(1, 32)), sum(range(32, 60))], 1e-14)


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
@pytest.mark.parametrize("periodic", [None, "time"])
@pytest.mark.parametrize(
    ("calendar", "first", "stamped"),
    [("standard", 1991, 2004), ("standard", 1, 1), ("noleap", 1, 1), ("360_day", 1961, 1961)],
)
def test_a_climatology_has_the_months_of_its_stamps(calendar, first, stamped, periodic, caplog):
    units = f"days since {first:04}-01-01"

    def starts(year):
        dates = [
            cftime.datetime(year + k // 12, k % 12 + 1, 1, calendar=calendar) for k in range(13)
        ]
        return cftime.date2num(dates, units, calendar) * 1.0

    time = "time", starts(stamped)[:-1] + 14, {"units": units, "calendar": calendar}
    spans = ("time", "bnds"), np.column_stack([starts(first)[:-1], starts(first + 29)[1:]])
    field = xr.Dataset({"f": ("time", np.arange(12.0)), "spans": spans}, {"time": time})
    field.time.attrs["climatology"] = "spans"
    days = resample(field, step={"time": "1d"}, method="average", periodic=periodic)
    edges = starts(stamped)
    assert_allclose(days.f, np.arange(12).repeat(np.diff(edges).astype(int)), rtol=1e-14)
    assert_array_equal(days.time_bnds, pairs(np.arange(edges[0], edges[-1] + 1)))
    assert "climatology" not in days.time.attrs
    assert "no bounds" not in caplog.text
