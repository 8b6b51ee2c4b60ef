"""Indices, rotated angles and nominal axes are never passed off as degrees."""

import numpy as np
import pytest
import xarray as xr
from made import globe, series, store
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.options import Options
from gridspline_cli.planning.checks import warn_of_columns, warn_of_period_edges, warn_of_sums

PLAIN = globe(np.arange(40.0, 80, 2), np.arange(0.0, 360, 10))
LAT, LON = (x.variable for x in xr.broadcast(PLAIN.lat, PLAIN.lon))


def with_true(lat, lon=LON):
    return PLAIN.assign_coords(latitude=lat, longitude=lon)


def rotated(**lat_attrs):
    field = PLAIN.assign(pole=((), 0, {"grid_mapping_name": "rotated_latitude_longitude"}))
    field = field.assign(t=field.t.assign_attrs(grid_mapping="pole"))
    return field.assign_coords(lat=field.lat.assign_attrs(lat_attrs))


@pytest.mark.parametrize(
    ("field", "kind"),
    [
        (with_true(LAT + np.sin(LON)), None),
        (with_true(LAT, LON + LAT / 20), None),
        (with_true(LAT).drop_vars(["lat", "lon"]), None),
        (rotated(), "rlat"),
        (rotated(standard_name="grid_latitude"), "rlat"),
        (PLAIN.assign_coords(lat=PLAIN.lat.assign_attrs(units="km")), "y"),
    ],
)
def test_a_latitude_does_not_name_a_nominal_axis(field, kind):
    names = AxisLookup(field, [])
    assert names.kinds["lat"] == kind
    words = ("lat", "Latitude", kind or "nominal_lat")
    assert [names.find(word) for word in words] == [None, None, "lat"]
    assert names.default_dims == ["lat", "lon"]
    assert resample(field, factor={"lat": 2}).t.shape == (39, 36)


@pytest.mark.parametrize(
    "field",
    [
        with_true(LAT.astype("f4") + 1e-3, (LON + 180) % 360 - 180),
        with_true(LAT.where(LON > 50, 9.97e36).T, LON.T),
        PLAIN.assign(lat_of_source=(LAT - 30).to_base_variable().copy()),
        rotated(standard_name="latitude"),
    ],
    ids=["rounded copies", "copies with holes", "data in degrees", "a mapping left behind"],
)
def test_true_axes_stay_so(field):
    assert AxisLookup(field, []).find("lat") == "lat"


def test_a_nominal_longitude_still_closes(caplog):
    caplog.set_level("INFO")
    assert resample(with_true(LAT + np.sin(LON)), factor=2).t.shape == (39, 72)
    assert "the axes lat, lon are only nominal" in caplog.text


def test_indices_are_no_projection_coordinates():
    attrs = {"standard_name": "projection_x_coordinate", "units": "1"}
    field = xr.Dataset({"f": (("k", "i"), np.zeros((3, 4)))}, {"i": ("i", [1, 2, 3, 4], attrs)})
    names = AxisLookup(field, [])
    assert (names.kinds["i"], names.default_dims) == (None, ["i"])


def test_degrees_are_not_taken_for_radians(caplog):
    field = PLAIN.assign_coords(lat=np.radians(PLAIN.lat).assign_attrs(units="radians"))
    assert_allclose(interpolate(field, {"lat": np.radians(50), "lon": 0}).t, PLAIN.t[5, 0])
    assert "lat is in radians" in caplog.text
    with pytest.raises(DataError, match="in radians, so it cannot be 50"):
        interpolate(field, {"lat": 50, "lon": 0})


def test_a_latitude_beyond_the_poles_is_warned_of(caplog):
    interpolate(PLAIN.assign_coords(lat=np.arange(20) * 9), {"lat": 45})
    assert "lat runs from 0 to 171, so it is not a latitude" in caplog.text


def test_a_closed_seam_closes_a_wide_last_gap():
    field = globe(lon=np.r_[np.arange(-180.0, 171, 5), 180])
    truth = globe([30.0], [175.0]).t.item()
    assert_allclose(interpolate(field, {"lat": 30, "lon": 175}).t, truth, atol=1e-6)
    pacific = field.sel(lon=abs(field.lon) >= 140)
    assert interpolate(pacific, {"lat": 30, "lon": 0}).t.isnull()


# --- A forecast's valid time and WRF's Times, and the warnings for times that may mean another.

HOURS = np.array([0, 3, 6, 12])
START = np.datetime64("2024-03-31T00:00:00")
DATES = START + HOURS.astype("m8[h]")
REFERENCE = {"standard_name": "forecast_reference_time"}
RUN = xr.Dataset(
    {"f": ("step", HOURS)},
    {
        "time": ((), START, REFERENCE),
        "step": ("step", HOURS, {"units": "hours"}),
        "valid_time": ("step", DATES),
    },
)
RUNS = xr.Dataset(
    {"f": ("time", HOURS)},
    {"time": ("time", DATES - 86400, REFERENCE), "valid_time": ("time", DATES)},
)
TEXTS = np.char.replace(DATES.astype(str), "T", "_").astype("S19")
WRF = xr.Dataset({"f": ("Time", HOURS), "Times": (("Time", "n"), TEXTS.view("S1").reshape(4, 19))})
XTIME = WRF.assign(XTIME=("Time", HOURS * 60.0, {"units": "minutes since 2024-03-31"}))


@pytest.mark.parametrize(
    ("field", "word", "sample", "name"),
    [
        (RUN, "valid_time", None, "valid_time"),
        (RUN, "Date", "2024-03-31", "valid_time"),
        (RUN, "step", "6h", "step"),
        (RUNS, "valid_time", "2024-03-31", "valid_time"),
        (RUNS, "time", "2024-03-31", "time"),
        (WRF, "Times", "2024-03-31", "Times"),
        (WRF.assign(Times=("Time", TEXTS)), "Time", DATES, "Times"),
        (WRF, "time", "20240331", "Times"),
        (WRF.assign(Times=WRF.Times.expand_dims("one", -1)), "time", DATES, "Times"),
        (WRF, "time", "1h", "Times"),
        (WRF, "time", "1.5", "Time"),
        (WRF, "Time", "0/3/0.5", "Time"),
        (WRF, "Time", [np.nan, 2], "Time"),
        (XTIME, "time", "2024-03-31", "XTIME"),
        (XTIME, "Times", "2024-03-31", "Times"),
    ],
)
def test_a_word_and_its_values_choose_the_coordinate(field, word, sample, name):
    grid = Grid(field, Options()).queried_by({word: sample})
    c = grid.coordinate(grid.names.require(word))
    assert c.name == name
    if name in ("valid_time", "Times", "XTIME"):
        assert_array_equal(c.texts(c.nodes()), DATES.astype(str))


def test_an_axis_own_name_outranks_its_other_dates():
    names = Grid(RUN, Options()).names
    assert names.matches("step")[0] < names.matches("time")[0]


SNAPSHOT = xr.Dataset(
    {"f": ("x", HOURS)},
    {"valid_time": START, "plev": ((), 500.0, {"units": "hPa", "positive": "down"})},
)


@pytest.mark.parametrize(
    ("field", "matched", "unmatched", "expected"),
    [
        (RUNS, {"date": "time"}, [], "--column valid_time=date"),
        (RUNS.assign_coords(valid_time=RUNS.time), {"time": "time"}, [], None),
        (SNAPSHOT, {"x": "x"}, ["Time"], "one valid_time only, 2024-03-31T00:00:00"),
        (SNAPSHOT, {"x": "x"}, ["pressure"], "one plev only, 500.0 hPa"),
        (SNAPSHOT, {"x": "x"}, ["station", "height"], None),
    ],
)
def test_columns_that_may_mean_something_else(caplog, field, matched, unmatched, expected):
    warn_of_columns(Grid(field, Options()), matched, unmatched)
    assert expected in caplog.text if expected else not caplog.text


@pytest.mark.parametrize(
    ("times", "expected"), [([3, 4, np.nan], True), ([3.5], False), ([3, 3.25], False)]
)
@pytest.mark.parametrize("has_bounds", [True, False])
def test_a_bare_date_on_daily_means(caplog, times, expected, has_bounds):
    field = series(np.arange(9) + 0.5)
    if has_bounds:
        field["edges"] = ("time", "nv"), field.time.values[:, None] + [-0.5, 0.5]
        field.time.attrs["bounds"] = "edges"
    else:
        field.f.attrs["cell_methods"] = "time: mean"
    grid = Grid(field, Options())
    warned = warn_of_period_edges(grid, grid.coordinate("time"), np.array(times))
    assert warned == expected == ("2000-01-04T12:00:00" in caplog.text)


@pytest.mark.parametrize("method", ["sum", "mean"])
def test_sums_over_cells(caplog, method):
    field = series(np.arange(9.0))
    field.f.attrs["cell_methods"] = f"area: sum time: {method}"
    warn_of_sums(Grid(field, Options()), {"f": ["time"]})
    assert ("sums over each cell of time" in caplog.text) == (method == "sum")


def test_labels_stand_for_their_indices():
    field = xr.Dataset({"f": ("season", [1.0, 2])}, {"season": np.array([b"DJF ", b"JJA"])})
    c = Grid(field, Options()).coordinate("season", at_points=True)
    assert c.labels == ("DJF", "JJA")
    assert list(c.as_stored(np.array([1, np.nan, 0]))) == ["JJA", "", "DJF"]


@pytest.mark.parametrize(
    ("field", "word"), [(RUN, "time"), (RUNS, "valid_time"), (WRF, "time"), (XTIME, "Times")]
)
def test_both_commands_take_dates(cli, field, word):
    if "Times" in field:
        store("a.nc", field)
    else:
        field.to_netcdf("a.nc")
    assert_allclose(cli(f"interpolate a.nc --at {word}=2024-03-31T07:30 --var f").numbers("f"), 7.5)
    cli(f"resample a.nc --step {word}=90min -o b.nc")
    assert_allclose(xr.load_dataset("b.nc").f, np.arange(9) * 1.5, atol=1e-12)


def test_numbers_for_wrf_time_are_indices():
    assert_allclose(interpolate(WRF, {"time": 3}).f, 12)


@pytest.fixture
def wrf_maps(cli):
    """WRF's times, with no coordinate, on a curvilinear grid."""
    j, i = np.mgrid[:6, :7]
    dims = ("south_north", "west_east")
    maps = WRF.assign(
        f=(("Time", *dims), HOURS[:, None, None] + 0.0 * i, {"coordinates": "XLONG XLAT"}),
        XLAT=(dims, 40 + j + 0.1 * i, {"units": "degree_north"}),
        XLONG=(dims, 10 + i - 0.1 * j, {"units": "degree_east"}),
    )
    store("wrf.nc", maps)


def test_wrf_stations_get_dates_and_grid_points_indices(cli, wrf_maps):
    assert cli("interpolate wrf.nc --at lat=42,lon=13").texts("Time") == list(DATES.astype(str))
    assert cli("interpolate wrf.nc --at south_north=2,west_east=3").texts("Time") == list("0123")


@pytest.mark.parametrize(
    "command", ["interpolate wrf.nc --at lat=42,lon=13", "resample wrf.nc --factor 2"]
)
def test_netcdf_results_keep_wrf_times(cli, wrf_maps, command):
    cli(f"{command} --var f -o b.nc")
    assert_array_equal(xr.load_dataset("b.nc").Times, TEXTS)
