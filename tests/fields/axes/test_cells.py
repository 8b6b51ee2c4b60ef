"""The cells of an axis: stored bounds, sound or not, and those that must be supposed."""

import numpy as np
import pytest
import xarray as xr
from cell_means import cells
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import resample
from gridspline_cli.errors import CallError, DataError

HOURS = {"units": "hours since 2000-01-01"}


def whole(field, **options):
    """The mean over the whole axis."""
    return resample(field, size=1, method="conservative", cover=True, **options)


def test_a_gap_is_missing(caplog):
    caplog.set_level("INFO")
    found = whole(cells([[0, 1], [1, 2], [3, 5]], [2, 4, 9]))
    assert_allclose([found.f.item(), found.f_cover.item()], [6, 0.8], rtol=1e-14)
    assert "1 gap" in caplog.text


def test_cells_that_overlap_are_refused():
    with pytest.raises(DataError, match="overlap: one runs from 0 to 2, and the next begins at 1"):
        whole(cells([[0, 2], [1, 3], [3, 4]], [1, 2, 3]))


def test_bounds_must_hold_their_nodes():
    field = cells([0, 1, 2, 3], [1, 2, 3])
    field["x_bnds"] = field.x_bnds + 10
    with pytest.raises(DataError, match="do not hold their nodes"):
        whole(field)


def test_bounds_that_were_rounded_join():
    thirds = np.array([[0, 0.3333], [0.33334, 0.6667], [0.66666, 1]])
    assert_allclose(whole(cells(thirds, [1, 1, 1])).f_cover, 1, rtol=1e-14)


def test_pairs_may_be_stored_either_way_round():
    assert_allclose(whole(cells([[1, 0], [3, 1], [4, 3]], [1, 2, 7])).f, 3, rtol=1e-14)


def test_ferrets_edges():
    x = "x", [0.5, 2, 3.5], {"edges": "x_edges"}
    field = xr.Dataset({"f": ("x", [1.0, 2, 7])}, {"x": x, "x_edges": [0.0, 1, 3, 4]})
    assert_allclose(whole(field, var="f").f, 3, rtol=1e-14)


def test_without_bounds_edges_lie_midway():
    found = whole(xr.Dataset({"f": ("x", [1.0, 2, 4])}, {"x": [0.0, 1, 4]}))
    assert_array_equal(found.x_bnds, [[-0.5, 5.5]])
    assert_allclose(found.f, (1 + 2 * 2 + 4 * 3) / 6, rtol=1e-14)


@pytest.mark.parametrize(
    ("step", "is_monthly"), [("MS", True), ("ME", True), ("D", False), ("YS", False)]
)
def test_months_without_bounds_get_a_warning(step, is_monthly, caplog):
    whole(xr.Dataset({"f": ("time", np.ones(5))}, {"time": xr.date_range("2000", None, 5, step)}))
    assert ("monthly but has no bounds" in caplog.text) == is_monthly


@pytest.mark.parametrize(("edges", "is_told"), [([0, 1, 4, 20], True), ([0, 2, 4, 6], False)])
def test_an_uneven_axis_that_has_lost_its_bounds_gets_a_warning(edges, is_told, caplog):
    whole(cells(edges, [1, 2, 3]).f)
    assert ("names the bounds x_bnds, which are lacking" in caplog.text) == is_told


def test_one_node_without_bounds_has_no_cell():
    with pytest.raises(DataError, match="no known size; give it bounds"):
        resample(xr.Dataset({"f": ("x", [1.0])}, {"x": [3.0]}), size={"x": 2}, method="average")


def forecast():
    """Instants, and sums over the hours before each step, as a GRIB file gives them."""
    steps = np.array([0.0, 3, 6, 12])
    rain = "time", [0.0, 1, 2, 8], {"cell_methods": "time: sum", "coordinates": "period"}
    variables = {"rain": rain, "t": ("time", steps)}
    variables["period_bnds"] = ("time", "bnds"), np.column_stack([[0, 0, 3, 6], steps]) * 60
    period = "time", steps * 60, {"units": "minutes", "bounds": "period_bnds"}
    return xr.Dataset(variables, {"time": ("time", steps, HOURS), "period": period})


def test_a_variable_takes_its_own_periods(caplog):
    found = resample(forecast(), var="rain", step={"time": "6h"}, method="average")
    assert_allclose(found.rain, [3, 8], rtol=1e-14)
    assert_array_equal(found.time_bnds, [[0, 6], [6, 12]])
    assert "bounds" not in found.period.attrs
    assert "no one period" not in caplog.text


def test_variables_with_different_periods_share_no_cells():
    with pytest.raises(CallError, match="rain, t stand for different periods"):
        resample(forecast(), step={"time": "6h"}, method="average")


@pytest.mark.parametrize(
    ("since", "first"), [("2000-01-01", 0), ("2000-01-01", 0.5), ("1999-12-01", 1)]
)
def test_months_since_a_date_are_whole_months(since, first):
    time = "time", first + np.arange(3), {"units": f"months since {since}"}
    field = xr.Dataset({"f": ("time", [1.0, 2, 3])}, {"time": time})
    days = resample(field, step={"time": "1d"}, method="average")
    assert_allclose(days.f, np.repeat([1, 2, 3], [31, 29, 31]), rtol=1e-14)
    assert str(xr.decode_cf(days).time.values[0]).startswith("2000-01-01T12")
