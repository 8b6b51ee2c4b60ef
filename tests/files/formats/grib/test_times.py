"""The times of GRIB messages, and their periods as CF's bounds and cell methods."""

import numpy as np
import pytest
import xarray as xr
from made_grib import message, opened, write
from numpy.testing import assert_array_equal

from gridspline_cli.fields.axes.lookup import AxisLookup

AT = "--at lat=46,lon=0"
GRIB_1 = {"sample": "regular_ll_sfc_grib1"}


def rain(begin, end, **keys):
    return message(
        end - begin, **keys, paramId=228228, stepType="accum", stepRange=f"{begin}-{end}"
    )


def dates(seconds):
    return np.datetime_as_string(np.asarray(seconds).astype("i8").astype("M8[s]"), "h").tolist()


def periods(dataset, name, dim="step"):
    owner = AxisLookup(dataset, []).bounded_coordinate(name, dim)
    return owner and dataset[dataset[owner].bounds].values.tolist()


@pytest.mark.parametrize("edition", [1, 2])
def test_sums_give_their_axis_its_bounds(cli, edition):
    write("a", *(rain(k, k + 6, sample=f"regular_ll_sfc_grib{edition}") for k in (0, 6, 12)))
    dataset = opened()
    assert dataset.tp.cell_methods == "time: sum"
    assert periods(dataset, "tp") == [[0, 6], [6, 12], [12, 18]]
    assert dates(dataset.valid_time_bnds[1]) == ["2024-03-31T06", "2024-03-31T12"]
    assert "sums over each cell of step" in cli("resample a --step step=12 -o out.nc").err


def test_each_variable_keeps_its_own_periods_on_a_shared_axis(cli):
    ends = (6, 12, 18)
    means = (message(1, paramId=3059, stepType="avg", stepRange=f"{k - 6}-{k}") for k in ends)
    instants = (message(1, paramId=167, step=k) for k in (0, *ends))
    write("a", *instants, *(rain(0, k) for k in ends), *means)
    assert "tp run on from the start" in cli("resample a --factor 2 -o out.nc").err
    for dataset in (opened(), opened(names=["out.nc"])):
        assert periods(dataset, "t2m") is None
        assert periods(dataset, "tp") == [[0, 0], [0, 6], [0, 12], [0, 18]]
        assert periods(dataset, "prate") == [[0, 0], [0, 6], [6, 12], [12, 18]]
        assert dataset.prate.cell_methods == "time: mean"
        assert "cell_methods" not in dataset.t2m.attrs
    assert opened("prate").step_bnds.values.tolist() == [[0, 6], [6, 12], [12, 18]]


def test_running_totals_stay_so_at_new_steps(cli):
    write("a", *(rain(0, k) for k in (6, 12, 18)))
    result = cli(f"interpolate a {AT},step=7")
    assert result.numbers("tp") == pytest.approx([7])
    assert "warning" not in result.err
    cli("resample a --step step=3 -o out.nc")
    assert periods(opened(names=["out.nc"]), "tp") == [[0, k] for k in (6, 9, 12, 15, 18)]


def test_a_series_of_runs_has_its_periods_as_dates(cli):
    runs = [{"dataTime": 100 * hour} for hour in (0, 6, 12)]
    write("a", *(rain(0, 6, **run) for run in runs), *(message(1, **run, step=6) for run in runs))
    cli("resample a --factor 2 -o out.nc")
    found = dates(periods(opened(names=["out.nc"]), "tp", "time"))
    assert found[2] == ["2024-03-31T12", "2024-03-31T18"]
    assert "period that ends at its time" in cli(f"interpolate a {AT},time=2024-03-31T07:00").err


def test_buckets_are_warned_of_only_between_their_nodes(cli):
    write("a", rain(0, 3), rain(0, 6), rain(6, 9), rain(6, 12))
    assert "tp stand for periods of different lengths" in cli(f"interpolate a {AT},step=7").err
    assert "warning" not in cli(f"interpolate a {AT},step=9").err


@pytest.mark.parametrize(("stamp", "is_warned"), [(0, True), (0.5, False), (1, True)])
def test_netcdf_means_are_warned_of_unless_they_are_centred(cli, stamp, is_warned):
    days, units = np.arange(8.0), {"units": "days since 2000-01-01", "bounds": "edges"}
    variables = {
        "tas": ("time", days, {"cell_methods": "time: mean"}),
        "edges": (("time", "two"), days[:, None] + [0, 1]),
    }
    xr.Dataset(variables, {"time": ("time", days + stamp, units)}).to_netcdf("a.nc")
    assert ("warning" in cli("interpolate a.nc --at time=2000-01-04T07:00").err) == is_warned


def test_a_seasonal_forecast_has_each_month_at_its_middle(cli):
    keys = GRIB_1 | {"dataDate": 20240101, "setLocalDefinition": 1, "localDefinitionNumber": 16}
    write("a", *(message(k, **keys, paramId=167, verifyingMonth=202400 + k) for k in (1, 2, 3)))
    assert dates(opened().valid_time_bnds[1]) == ["2024-02-01T00", "2024-03-01T00"]
    result = cli(f"interpolate a {AT},time=2024-02-03 --method time=nearest")
    assert_array_equal(result.numbers("t2m"), [2])


def test_a_mean_of_analyses_covers_them_all(cli):
    keys = {"timeRangeIndicator": 123, "P2": 6, "numberIncludedInAverage": 116}
    write("a", message(1, **GRIB_1, dataDate=20240201, paramId=167, **keys))
    assert dates(opened().valid_time_bnds) == ["2024-02-01T00", "2024-03-01T00"]
    assert opened().t2m.cell_methods == "time: mean"


@pytest.mark.parametrize(
    ("keys", "valid"),
    [
        ({"indicatorOfUnitOfTimeRange": 13, "forecastTime": 95}, "2024-03-31T00:01:35"),
        ({"second": 20}, "2024-03-31T00:00:20"),
        ({"indicatorOfUnitOfTimeRange": 3, "forecastTime": 2}, "2024-05-31T00:00:00"),
        ({"productDefinitionTemplateNumber": 31}, "2024-03-31T00:00:00"),
        (GRIB_1 | {"unitOfTimeRange": 254, "P1": 95}, "2024-03-31T00:01:35"),
        (GRIB_1 | {"timeRangeIndicator": 10, "P1": 1, "P2": 8}, "2024-04-11T00:00:00"),
        (GRIB_1 | {"unitOfTimeRange": 3, "P2": 1, "timeRangeIndicator": 51}, "2024-03-31T00:00:00"),
    ],
)
def test_valid_times(cli, keys, valid):
    write("a", message(1, **keys))
    assert opened().valid_time == np.datetime64(valid).astype(int)
