"""GRIB messages as one dataset: names, levels, times and members."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from made_grib import angular, message, opened, write
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.errors import CallError

AT = "--at lat=46.5,lon=-0.5"
SUM = {"paramId": 228228, "stepType": "accum"}
MARCH_31 = np.datetime64("2024-03-31", "s").astype(int)


def on_levels(parameter, levels, kind="isobaricInhPa"):
    return [message(level, typeOfLevel=kind, level=level, paramId=parameter) for level in levels]


@pytest.fixture
def mixed(cli):
    write(
        "a",
        b"\x01\r\r\n001\r\r\nHTXA50 ECMF 310000\r\r\n",
        *on_levels(130, (500, 850, 700, 1000)),
        *on_levels(157, (500, 850)),
        *on_levels(156, [500]),
        message(220, typeOfLevel="tropopause", paramId=130),
        message(290, paramId=167),
        message(3, paramId=165, uvRelativeToGrid=1),
        message(7, parameterCategory=191, parameterNumber=250),
    )


def test_info_lists_every_kind_of_level(cli, mixed):
    before = set(Path().iterdir())
    names = [v["name"] for v in json.loads(cli("info a --json").out)["variables"]]
    assert names == ["t_isobaricInhPa", "t_tropopause", "r", "gh", "t2m", "u10", "param0_191_250"]
    assert set(Path().iterdir()) == before


def test_variables_share_an_axis_of_levels(cli, mixed):
    result = cli(f"interpolate a {AT}")
    assert_array_equal(result.numbers("isobaricInhPa"), [1000, 850, 700, 500])
    assert_allclose(result.numbers("t_isobaricInhPa"), [1000, 850, 700, 500])
    assert_allclose(result.numbers("r"), [np.nan, 850, np.nan, 500])
    assert_allclose(result.numbers("gh"), [np.nan, np.nan, np.nan, 500])
    assert_allclose(result.numbers("t2m"), 290)
    assert "messages of r, gh do not cover all levels" in result.err


def test_gaps_are_not_noted_of_a_file_that_gives_only_its_grid(cli, mixed):
    result = cli("resample a --var t2m --like a -o out.nc")
    assert "do not cover" not in result.err
    assert_allclose(opened(names=["out.nc"]).t2m, 290)


def test_var_decides_the_levels_and_may_be_a_short_name(mixed):
    assert_array_equal(opened("r").r[:, 0, 0], [850, 500])
    assert_array_equal(opened("r").t_isobaricInhPa[:, 0, 0], [850, 500])
    assert_array_equal(opened("2t")["2t"], 290)
    assert opened("r_isobaricInhPa").r_isobaricInhPa.shape == (2, 7, 8)
    assert opened("U10").u10.GRIB_uvRelativeToGrid == 1
    with pytest.raises(CallError, match="any of t_isobaricInhPa, t_tropopause"):
        opened("t")


def test_pressure_levels_that_are_not_whole_hectopascals(cli):
    keys = {"paramId": 130, "typeOfFirstFixedSurface": 100, "scaleFactorOfFirstFixedSurface": 0}
    write("a", *(message(1, **keys, scaledValueOfFirstFixedSurface=p) for p in (40, 150, 1000)))
    assert_allclose(opened().isobaricInhPa, [10, 1.5, 0.4])


def test_what_would_clash_gets_a_name_of_its_own(cli):
    layer = {"typeOfLevel": "heightAboveGroundLayer", "paramId": 130, "topLevel": 3000}
    write(
        "a",
        message(1, **SUM, stepRange="0-12"),
        message(2, **SUM, stepRange="6-12"),
        message(3, paramId=3059, step=12),
        message(4, paramId=3059, stepType="avg", stepRange="6-12"),
        message(5, paramId=134, step=12),
        message(6, angular((0.0, 3.0, 4), (0.0, 4.0, 5)), paramId=134, step=12),
        message(7, **layer, bottomLevel=0, step=12),
        message(8, **layer, bottomLevel=500, step=12),
        *(
            message(p, productDefinitionTemplateNumber=6, percentileValue=p, step=12, paramId=10)
            for p in (10, 90)
        ),
    )
    found = {name: variable.values[0, 0] for name, variable in opened().items()}
    assert list(found.values()) == [1, 2, 3, 4, 5, 6, 7, 8, 10, 90]
    assert {"tp_total", "tp_6h", "sp_grid1", "t_3000_500", "ws_percentile90"} < set(found)
    assert opened().sp_grid2.dims == ("latitude_2", "longitude_2")
    assert opened("sp_grid2").sp_grid2.dims == ("latitude", "longitude")


def test_only_repeats_that_differ_are_warned_of(cli):
    write("a", *(message(value, paramId=134) for value in (1, 1)))
    assert "warning" not in cli(f"interpolate a {AT}").err
    write("a", *(message(value, paramId=134) for value in (1, 2)))
    assert "sp has differing GRIB messages" in cli(f"interpolate a {AT}").err


def test_files_of_one_step_each_are_a_series(cli):
    for step in (12, 0, 6):
        sums = [message(step, **SUM, stepRange=f"0-{step}")] if step else []
        write(f"f{step}", message(step, paramId=167, step=step), *sums)
    dataset = opened(names=("f12", "f0", "f6"))
    assert_array_equal(dataset.valid_time - MARCH_31, [0, 6 * 3600, 12 * 3600])
    assert_array_equal(dataset.tp[:, 0, 0], [np.nan, 6, 12])
    assert cli(f"interpolate f* {AT},step=9").numbers("t2m") == pytest.approx([9])


@pytest.mark.parametrize("edition", [1, 2])
def test_runs_that_follow_each_other_are_a_series_of_valid_times(cli, edition):
    keys = {"sample": f"regular_ll_sfc_grib{edition}", "paramId": 167}
    runs = [(hour, step) for hour in (6, 18) for step in (6, 12)]
    write("a", *(message(h + step, dataTime=100 * h, step=step, **keys) for h, step in runs))
    result = cli(f"interpolate a {AT},time=2024-03-31T21:00")
    assert result.numbers("t2m") == pytest.approx([21])


def test_an_ensemble_of_overlapping_runs(cli):
    keys = {"productDefinitionTemplateNumber": 1, "paramId": 167}
    write(
        "a",
        *(
            message(
                100 * member + hour + step, **keys, number=member, dataTime=100 * hour, step=step
            )
            for member, hour, step in np.ndindex(2, 2, 3)
        ),
    )
    dataset = pickle.loads(pickle.dumps(opened()))
    assert dataset.t2m.dims == ("number", "time", "step", "latitude", "longitude")
    assert_array_equal(dataset.t2m[1, ..., 2, 3] - 100, (dataset.valid_time - MARCH_31) / 3600)


@pytest.mark.parametrize("edition", [1, 2])
def test_a_bitmap_marks_missing_values(cli, edition):
    values = np.arange(56.0).reshape(7, 8)
    values[2, 3], values[0, 0] = np.nan, 9999  # which is ecCodes' usual mark
    write("a", message(values, sample=f"regular_ll_sfc_grib{edition}", paramId=134))
    assert_array_equal(opened().sp, values)


def test_a_file_that_is_cut_off(cli):
    write("a", message(1), message(2)[:-9])
    assert "may be damaged or cut off" in cli("info a", 1).err


def test_the_missing_extra_is_named(cli, monkeypatch):
    write("a", message(1))
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    assert "pip install 'gridspline-cli[grib]'" in cli("info a", 2).err
