"""Parquet as other tools write it."""

from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
from made import series, store
from numpy.testing import assert_allclose
from pyarrow import parquet

SECOND_DAY = datetime(2001, 1, 2)


@pytest.fixture
def at_times(cli):
    store("series.nc", series(np.arange(72.0), "hours since 2001-01-01"))

    def at_times(columns, options="", code=0, **writing):
        parquet.write_table(pa.table(columns), "p.parquet", **writing)
        return cli(f"interpolate series.nc --points p.parquet {options}", code)

    return at_times


@pytest.mark.parametrize(
    "columns",
    [
        {"time": pa.array([datetime(2001, 1, 2, 6)], pa.timestamp("ms", "+02:00"))},
        {"time": pa.array(["2001-01-02 06:00"], pa.large_string())},
        {"time": pa.array(["2 Jan 2001 06:00"]).dictionary_encode()},
        {"time": [Decimal("30.00")]},
        {"time": [timedelta(hours=30)]},
        {"date": pa.array([SECOND_DAY], pa.timestamp("ns", "UTC")), "hour": [6]},
        {"date": [date(2001, 1, 2)], "time": [time(6)]},
        {"date": [20010102], "hour": [6.0]},
    ],
)
def test_types_of_time(at_times, columns):
    assert_allclose(at_times(columns).numbers("f"), [30])


@pytest.mark.parametrize(
    "columns",
    [
        {"date": pa.array([SECOND_DAY], pa.timestamp("ms", "+02:00")), "hour": [6]},
        {"date": [SECOND_DAY], "time": pa.array([600], pa.duration("s"))},
    ],
)
def test_a_date_and_a_time_that_do_not_add_up(at_times, columns):
    assert "not a date and a time of day" in at_times(columns, code=2).err


def test_far_dates_in_int96(at_times):
    columns = {"time": [SECOND_DAY], "until": [datetime(9999, 12, 31)]}
    result = at_times(columns, use_deprecated_int96_timestamps=True, store_schema=False)
    assert result.texts("until")[0].startswith("9999-12-31")
    assert_allclose(result.numbers("f"), [24])


def test_other_columns_of_any_type_are_carried(read, cli):
    columns = {
        "lat": [1.0, 2.0],
        "name": pa.array(["a", None], pa.large_string()),
        "list": pa.array([["x"], []], pa.large_list(pa.large_string())),
        "record": [{"k": 1}, None],
        "bytes": [b"ab", b"\x01\xff"],
        "wait": pa.array([90, None], pa.duration("s")),
    }
    if int(pa.__version__.split(".")[0]) >= 21:  # the first to write views
        columns["name"] = columns["name"].cast(pa.string_view())
    parquet.write_table(pa.table(columns), "p.parquet")
    rows = cli("interpolate planes.nc --points p.parquet").rows
    assert list(rows[0].values())[:6] == ["1", "a", "['x']", "{'k': 1}", "ab", "90s"]
    assert list(rows[-1].values())[:6] == ["2", "", "[]", "", "01ff", ""]
    cli("interpolate planes.nc --points p.parquet -o out.parquet")
    assert parquet.read_table("out.parquet")["record"][0].as_py() == {"k": 1}
    error = cli("interpolate planes.nc --points p.parquet --column lon=list", 1).err
    assert "row 1, column list" in error


def test_units_in_a_columns_metadata(at_times):
    field = pa.field("time", pa.float64(), metadata={"units": "days since 2001-01-02"})
    assert_allclose(at_times(pa.table([[0.25]], schema=pa.schema([field]))).numbers("f"), [30])


def test_a_late_gap_among_integers(at_times):
    columns = {"time": [1] * 70 + [None], "id": [2**53 + 1] + [1] * 69 + [None]}
    at_times(columns, "--memory 1kB -o out.nc")
    result = xr.load_dataset("out.nc", decode_times=False)
    assert_allclose(result.time, [1] * 70 + [np.nan])
    assert result.id[0] == str(2**53 + 1)


def test_damage_within_the_file(at_times, cli):
    at_times({"time": np.arange(50.0)})
    content = Path("p.parquet").read_bytes()
    Path("p.parquet").write_bytes(content[:4] + bytes(40) + content[44:])
    assert "is damaged" in cli("interpolate series.nc --points p.parquet", 1).err
