"""Points in the variables of a NetCDF file."""

from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from made import series, store
from numpy.testing import assert_allclose
from pyarrow import parquet


def test_units_are_converted_or_refused(read, cli):
    lat = ("p", np.float32([np.pi / 6, np.pi / 2]), {"units": "radians"})
    store("p.nc", xr.Dataset({"lat": lat, "lon": ("p", [1.0, 2])}))
    assert_allclose(cli("interpolate planes.nc --points p.nc").numbers("a"), [30, 90], rtol=2e-7)
    store("p.nc", xr.Dataset({"lat": lat, "lon": ("p", [1.0, 2], {"units": "degrees_west"})}))
    assert "not converted from degrees_west" in cli("interpolate planes.nc --points p.nc", 1).err


def test_times_that_cannot_be_decoded_are_refused(cli):
    store("series.nc", series(np.arange(40.0)))
    store("p.nc", xr.Dataset({"time": ("p", [1.0], {"units": "months since 2000-01-01"})}))
    assert "is not converted" in cli("interpolate series.nc --points p.nc", 1).err


def test_a_columns_form_does_not_depend_on_its_batch(cli):
    store("series.nc", series(np.arange(40.0)))
    seconds, counts = np.arange(100.0), np.arange(100, dtype="i2")
    seconds[90], counts[80] = 90.25, -1
    variables = {
        "time": ("p", seconds, {"units": "seconds since 2000-01-01"}),
        "count": ("p", counts, {"missing_value": np.int16(-1)}),
        "packed": ("p", counts // 99, {"scale_factor": 0.5}),
    }
    store("p.nc", xr.Dataset(variables))
    command = "interpolate series.nc --points p.nc --memory"
    cut = cli(f"{command} 1kB")
    assert cut == cli(f"{command} 1GB")
    assert cut.texts("time")[0] == "2000-01-01T00:00:00.000"
    assert_allclose(cut.numbers("f"), seconds / 86400, atol=1e-14)
    cli(f"{command} 1kB -o out.parquet")
    result = pd.read_parquet("out.parquet")
    assert_allclose(result["count"], np.where(counts < 0, np.nan, counts))
    assert_allclose(result["packed"], counts // 99 / 2)


def test_dates_of_any_unit_in_an_npz(cli):
    store("series.nc", series(np.arange(40.0)))
    np.savez("p.npz", time=np.array(["2000-02", "NaT"], "M8[M]"))
    assert_allclose(cli("interpolate series.nc --points p.npz").numbers("f"), [31, np.nan])


# --- CF's ragged arrays as tables of points.

SINCE = {"units": "days since 2001-01-01"}
STATIONS = {"lat": ("station", [1.0, 2, 3]), "name": ("station", ["a", "b", "c"])}
COUNTS, INDICES = {"sample_dimension": "obs"}, {"instance_dimension": "station"}


@pytest.fixture
def at(cli):
    """Interpolate 100 lat + days at the points of a dataset."""
    nodes = np.arange(6.0)
    coords = {"lat": nodes, "time": ("time", nodes, SINCE)}
    store("field.nc", xr.Dataset({"f": (("lat", "time"), 100 * nodes[:, None] + nodes)}, coords))

    def at(variables, code=0):
        store("p.nc", xr.Dataset(STATIONS | variables))
        return cli("interpolate field.nc --points p.nc --memory 1kB", code)

    return at


def test_contiguous(at):
    days = np.linspace(0, 5, 100)
    result = at({"time": ("obs", days, SINCE), "size": ("station", [70, 0, 29], COUNTS)})
    assert_allclose(result.numbers("f"), days + np.repeat([100, 300, np.nan], [70, 29, 1]))
    assert result.texts("name") == ["a"] * 70 + ["c"] * 29 + [""]


def test_indexed(at):
    index = ("obs", [2, 0, -9, 2], {**INDICES, "missing_value": -9})
    result = at({"time": ("obs", [0.5, 1, 2, 3], SINCE), "index": index})
    assert_allclose(result.numbers("f"), [300.5, 101, np.nan, 303])


def test_profiles_at_stations(at):
    profiles = {"index": ("profile", [2, 0], INDICES), "size": ("profile", [1, 2], COUNTS)}
    result = at(profiles | {"time": ("obs", [1.0, 2, 3], SINCE)})
    assert_allclose(result.numbers("f"), [301, 102, 103])
    result = at(profiles | {"time": ("profile", [1.0, 2], SINCE), "z": ("obs", [1.0, 2, 3])})
    assert_allclose(result.numbers("f"), [301, 102])


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (("station", [1, 1, 1], COUNTS), "more than the 2 elements"),
        (("obs", [1, 3], INDICES), "must be from 0 to 2"),
        (("station", [1, 1, 0], {"sample_dimension": "gone"}), "along gone"),
    ],
)
def test_links_that_do_not_hold(at, link, message):
    assert message in at({"time": ("obs", [1.0, 2], SINCE), "link": link}, 1).err


# --- Points in NPY files.


def test_a_field_of_several_values_gives_a_column_for_each(read, cli):
    fields = [("lat", ">f4"), ("v", "f8", (2, 2)), ("tag", [("a", "i2"), ("b", "S2")])]
    fields += [("z", "c16"), ("raw", "V2"), ("at", "M8[h]"), ("lon", "g")]
    record = (1.5, [[1, 2], [3, 4]], (7, b"ab"), 1 + 2j, b"\0\xff", "2001-01-01T06", 2)
    np.save("p.npy", np.array([record], fields))
    (row,) = cli("interpolate planes.nc --points p.npy").rows
    assert (float(row.pop("a")), float(row.pop("b"))) == pytest.approx((1.5, 2))
    assert row == {
        **{"lat": "1.5", "v_0_0": "1", "v_0_1": "2", "v_1_0": "3", "v_1_1": "4"},
        **{"tag_a": "7", "tag_b": "ab", "z_real": "1", "z_imag": "2", "raw": "00ff"},
        **{"at": "2001-01-01 06:00:00", "lon": "2"},
    }


@pytest.mark.parametrize("array", [np.ones((2, 2), complex), np.ones((2, 0)), np.ones((2, 2, 2))])
def test_arrays_that_are_no_points(read, cli, array):
    np.save("p.npy", array)
    assert "points" in cli("interpolate planes.nc --points p.npy", 1).err


# --- Parquet as other tools write it.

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
