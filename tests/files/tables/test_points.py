"""The cells of coordinate columns as numbers."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made import line, series, store
from numpy.testing import assert_allclose

from gridspline_cli.files.tables import points
from gridspline_cli.files.tables.csv import CsvTable


def test_an_empty_coordinate_is_missing_in_its_own_row(read):
    assert_allclose(read("id,lat,lon\na,,1\nb,NA,1\nc,2,1\n").numbers("a"), [np.nan, np.nan, 2])


@pytest.mark.parametrize(
    "header",
    [
        *("lat,Longitude (°W)", "lat (deg S),lon", "lat,lon (positive west)"),
        *("lat (m),lon", "lat (degrees_east),lon"),
    ],
)
def test_a_unit_that_contradicts_the_axis(read, header):
    assert "is not converted" in read(f"{header}\n1,2\n", code=1).err


@pytest.mark.parametrize("remark", ["Grad", "WGS84", "N/S", "decimal degrees", "DD", "°"])
def test_a_remark_in_brackets_is_no_obstacle(read, remark):
    result = read(f"lat ({remark}),lon\n1,2\n")
    assert_allclose(result.numbers("a"), [1])
    assert "convert" not in result.err


def test_a_column_is_converted_unless_it_is_given_by_number(read):
    nodes = np.arange(0.0, 3000, 500)
    store("line.nc", line(nodes, ("x", nodes, {"units": "m"})))
    for header, options, expected in [
        ("x (km)", "", 2000),
        ("z [km]", "--column 'x=z [km]'", 2000),
        ("x (km a.s.l.)", "", 2000),
        ("x (km)", "--column x=1", 2),
    ]:
        result = read(f"{header}\n2.0\n50m\n", options, field="line.nc")
        assert_allclose(result.numbers("f"), [expected, 50])
        assert result.texts(header) == ["2.0", "50m"]
    read("x (km)\n2.5\n", "-o out.parquet", field="line.nc")
    assert pd.read_parquet("out.parquet").to_numpy()[0] == pytest.approx([2.5, 2500])
    for units in ("hPa", "K", "km h-1"):
        assert "--column x=1" in read(f"x ({units})\n2\n", code=1, field="line.nc").err
    assert "taken as m" in read("x (cubits)\n2\n", field="line.nc").err


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon\n51°30'N,-0°30'\n",
        "lat;lon\n+51 30 00;-0,5\n",
        "lat,lon\nrad,deg\n0.5,-30arcmin\n--,-nan\n",
    ],
)
def test_our_own_output_serves_as_points_again(read, text):
    first = read(text, "--var b")
    again = read(first.out, "--var b")
    assert again.numbers("b_interp")[0] == pytest.approx(-0.5)
    assert again.texts("b_interp") == first.texts("b")


def test_the_units_of_a_column_of_times(read):
    store("series.nc", series(np.arange(40.0)))
    for text in ("time (h)\n36\n", "time\nhours since 2000-01-02\n12\n"):
        assert_allclose(read(text, field="series.nc").numbers("f"), [1.5])
    assert "needs dates, or days" in read("time (months)\n1\n", code=1, field="series.nc").err


def test_a_column_of_labels_picks_its_rows(read):
    values = np.array([10.0, 20, 30])[:, None] + np.arange(6.0)
    coords = {"region": ["EU", "NA", "7"], "x": np.arange(6.0)}
    xr.Dataset({"f": (("region", "x"), values)}, coords).to_netcdf("regions.nc")
    text = "# region,x\nNA,1\neu,2.5\n,1\n7,0\n"
    assert_allclose(read(text, field="regions.nc").numbers("f"), [21, 12.5, np.nan, 30])
    read(text, "-o out.parquet", field="regions.nc")
    assert list(pd.read_parquet("out.parquet").region) == ["NA", "eu", "", "7"]
    error = read(text + "Asia,1\n", code=1, field="regions.nc").err
    assert "row 5 (line 6), column region: region has no label 'Asia'" in error


def test_dates(read):
    store("series.nc", series(np.arange(40.0)))
    for text in (
        "Date\n2000-01-14T12:00:00Z\n",
        "date,time\n14.01.2000,12:00\n",
        "time\n200001141200\n",
    ):
        assert read(text, field="series.nc").numbers("f") == pytest.approx([13.5])
    assert (
        "row 2 (line 3), column time"
        in read("time\n2000-01-01\n2000-02-30\n", code=1, field="series.nc").err
    )


def test_a_clean_table_is_read_once(read, monkeypatch):
    passes, batches = [], CsvTable.batches
    monkeypatch.setattr(CsvTable, "batches", lambda *given: passes.append(1) or batches(*given))
    for text in ('id,lat,lon\n"a, b",1.5,2\nc,,3\n', "lat;lon\n1.5;2\n"):
        read(text)
    store("series.nc", series(np.arange(40.0)))
    for text in ("time\n2000-01-02T12:00Z\n", "time\n1.5\n"):
        read(text, field="series.nc")
    assert len(passes) == 4


def messy_table(rng):
    """A table whose telling cells come late, the true hours and metres, and its first bad row."""
    count = int(rng.integers(66, 200))
    late = int(rng.integers(64, count))
    days, minutes = rng.integers(1, 13, count), rng.integers(0, 24, count)
    days[late], minutes[late] = 20, 90
    zero = np.zeros(count, int)
    # The time's columns, a row's cells, and the minutes of the day that they stand for.
    names, spell, of_day = [
        (["time"], lambda d, m: [f"{d:02}/02/2000"], zero),
        (["time"], lambda d, m: [f"2/{d}/2000 {m // 60}:{m % 60:02}"], minutes),
        (["time"], lambda d, m: [f"200002{d:02}"], zero),
        (["time"], lambda d, m: [f"2000-02-{d:02}" if d < 20 else "20 Feb 2000"], zero),
        (["date", "time"], lambda d, m: [f"{d}/2/2000", str(m // 60 * 100 + m % 60)], minutes),
        (["date", "hour"], lambda d, m: [f"200002{d:02}", str(m % 24)], minutes % 24 * 60),
    ][rng.integers(6)]
    hours, x = (days - 1) * 24 + of_day / 60, rng.integers(0, 9, count).astype(float)
    x[late], mark = 2.25, rng.choice([".", ","])
    notes = rng.choice(["1,5", "-2"], count).tolist()
    notes[late] = rng.choice(["3", "-a"])
    rows = [
        [*spell(d, m), f"{place:g}".replace(".", mark), note]
        for d, m, place, note in zip(days, minutes, x, notes, strict=True)
    ]
    others = rng.permutation(np.delete(np.arange(count), late))
    for row in others[:3]:
        rows[row][-2], x[row] = rng.choice(["", "NA", "-nan"]), np.nan
    bad = others[3 : 3 + rng.choice([0, 0, 3])]
    for row, (column, cell) in zip(bad, [(0, "2000-02-30"), (0, "soon"), (-2, "x")], strict=False):
        rows[row][column] = cell
    text = io.StringIO()
    csv.writer(text, delimiter=rng.choice(list(",;\t"))).writerows([[*names, "x", "note"], *rows])
    return text.getvalue(), 1 + hours + 1000 * x, min(bad, default=None)


@pytest.mark.parametrize("seed", range(18))
def test_nothing_depends_on_memory_or_threads(read, monkeypatch, seed):
    hours, x = np.arange(0.0, 600, 60), np.arange(10.0)
    time = ("time", hours, {"units": "hours since 2000-02-01"})
    values = 1 + hours[:, None] + 1000 * x
    store("plane.nc", xr.Dataset({"f": (("time", "x"), values)}, {"time": time, "x": x}))
    text, truth, bad_row = messy_table(np.random.default_rng(seed))
    options = {"code": 0 if bad_row is None else 1, "field": "plane.nc"}
    # float32 hides the last bits, which depend on the order in which blocks are summed.
    whole = read(text, "--dtype float32 --memory 1GB --threads 2", **options)
    assert read(text, "--dtype float32 --memory 1kB --threads 1", **options) == whole
    if bad_row is None:
        assert_allclose(whole.numbers("f"), truth, rtol=2e-7)
    else:
        assert f"row {bad_row + 1} (line {bad_row + 2})" in whole.err
    # As for a table of many large batches, which is not read through beforehand.
    monkeypatch.setattr(points, "_MANY_ROWS", 7)
    streamed = read(text, "--dtype float32 --memory 1kB", **options)
    assert streamed.err == whole.err
    assert streamed.out == whole.out or bad_row is not None


@pytest.mark.parametrize("memory", ["1kB", "1GB"])
def test_one_count_shows_that_numbers_are_not_dates(read, memory):
    store("series.nc", series(np.arange(40.0)))
    result = read("time\n" + "20000102\n" * 70 + "5\n", f"--memory {memory}", field="series.nc")
    assert_allclose(result.numbers("f"), [np.nan] * 70 + [5])


# --- A date in one column, and a time of day in another.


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


# --- Decimal commas, and marks that group thousands.


def test_thousands_are_not_taken_for_decimals(read):
    store("line.nc", line(np.arange(0.0, 3000, 500), np.arange(0.0, 3000, 500)))
    assert "ambiguous" in read('x\n"1,500"\n', code=1, field="line.nc").err
    assert "ambiguous" in read("id;x\na;1.500\nb;2,5\n", code=1, field="line.nc").err
    assert_allclose(read("x\n1,5\n2,25\n", field="line.nc").numbers("f"), [1.5, 2.25])


@pytest.mark.parametrize("memory", ["1kB", "1GB"])
def test_one_late_cell_decides_for_the_whole_table(read, memory):
    store("line.nc", line(np.arange(0.0, 3000, 500), np.arange(0.0, 3000, 500)))
    options = {"options": f"--memory {memory}", "field": "line.nc"}
    result = read("x\tnote\n" + "1,500\t2,5\n" * 70 + "2,25\t3\n", **options)
    assert_allclose(result.numbers("f"), [1.5] * 70 + [2.25])
    assert result.texts("note")[0] == "2.5"
    assert read("x;note\n" + "1,5;2,5\n" * 70 + "2;b\n", **options).texts("note")[0] == "2,5"
    result = read("x;note\n" + "1.500;a\n" * 70 + "2,5;b\n", code=1, **options)
    assert "row 1 (line 2), column x: '1.500' is ambiguous" in result.err
