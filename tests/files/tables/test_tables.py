"""Tables of points as people save and type them."""

import csv
import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from made import line, series, store
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.commands.main import gridspline

CLEAN = "id,lat,lon\n007,48.1,11.6\nSão,-23.5,-46.6\n"
SAME_FOLDER = {"suppress_health_check": [HealthCheck.function_scoped_fixture]}


@pytest.fixture
def read(cli):
    """Interpolate planes whose values are their own coordinates, at the points of a table."""
    lat, lon = np.meshgrid(np.arange(-90.0, 91, 10), np.arange(-170.0, 171, 10), indexing="ij")
    dims = ("lat", "lon")
    store(
        "planes.nc",
        xr.Dataset({"a": (dims, lat), "b": (dims, lon)}, {"lat": lat[:, 0], "lon": lon[0]}),
    )

    def read(text, options="", code=0, field="planes.nc"):
        Path("p.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return cli(f"interpolate {field} --points p.csv {options}", code)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", "  \t "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "|"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n   \n"),
        CLEAN.replace("\n", "\n# a remark, of, three\n"),
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        "Stations by lat and lon, 2024\n\n" + CLEAN,
        "Stations,,\n,,\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# id lat lon\n007 48.1 11.6\nSão -23.5 -46.6\n",
        '"id", "lat", "lon"\n"007", "48,1", "11,6"\n"São", "-23,5", "-46,6"\n',
        CLEAN.replace("lon\n", "lon\n,degrees_north,degrees_east\n"),
        CLEAN.replace("São", "id,lat,lon\nSão"),
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.encode() + b"# caf\xe9\n",
        gzip.compress(CLEAN.encode()),
    ],
)
def test_each_way_of_saving_gives_the_clean_result(read, text):
    clean = read(CLEAN)
    assert clean.texts("id") == ["007", "São"]
    assert_allclose(
        [clean.numbers("a"), clean.numbers("b")], [[48.1, -23.5], [11.6, -46.6]], rtol=1e-14
    )
    assert read(text).out == clean.out


@pytest.mark.parametrize("header", ["LAT,Lon", "Latitude,LONGITUDE", "lat (°N),lng [deg]"])
def test_headers_and_hemispheres(read, header):
    result = read(f"{header}\n48.5N,11.25 e\nS23.5,46°30'W\n\u221210,+3D1\n")
    assert_allclose(
        [result.numbers("a"), result.numbers("b")], [[48.5, -23.5, -10], [11.25, -46.5, 30]]
    )


def test_an_empty_coordinate_is_missing_in_its_own_row(read):
    assert_allclose(read("id,lat,lon\na,,1\nb,NA,1\nc,2,1\n").numbers("a"), [np.nan, np.nan, 2])


@pytest.mark.parametrize(
    ("text", "code", "message"),
    [
        ("lat,lon\n1,2\n\n3,x4\n", 1, "row 2 (line 4), column lon: 'x4'"),
        ("lat,lon\n48.1E,2\n", 1, "column lat: '48.1E'"),
        ("lat,lon\n1,2\n48,1,11,6\n", 1, "line 3 has 4 cells"),
        ("id,lat,lon\na,1,2\nb,1", 1, "line 3 has 2 cells"),
        ("id lat lon\nNew York 1 2\n", 1, "needs quotes"),
        ('id,lat,lon\n"a,1,2\nb,1,2\n', 1, "line 2: a quote is opened"),
        ("", 1, "is empty"),
        ("\n\n", 1, "is empty"),
        (bytes(range(256)), 1, "is not text"),
        ("1,2\n3,4\n", 2, "not guessed"),
        ("x,y\n3,4\n", 2, "--column lon=1,lat=2"),
        ("LAT,Lat,lon\n1,2,3\n", 2, "could each be lat"),
    ],
)
def test_faults_name_their_cause(read, text, code, message):
    result = read(text, code=code)
    assert message in result.err
    assert not result.out


def test_thousands_are_not_taken_for_decimals(read):
    store("line.nc", line(np.arange(0.0, 3000, 500), np.arange(0.0, 3000, 500)))
    assert "ambiguous" in read('x\n"1,500"\n', code=1, field="line.nc").err
    assert "ambiguous" in read("id;x\na;1.500\nb;2,5\n", code=1, field="line.nc").err
    assert_allclose(read("x\n1,5\n2,25\n", field="line.nc").numbers("f"), [1.5, 2.25])


def test_columns_by_name_and_number(read):
    assert read("N,E\n1,2\n", "--column lat=n,lon=E").numbers("b") == pytest.approx([2])
    result = read("2 1 9\n", "--column lon=1 --column lat=2")
    assert list(result.rows[0]) == ["lon", "lat", "column_3", "a", "b"]
    assert result.numbers("a") == pytest.approx([1])
    assert "no column 'Z'" in read("N,E\n1,2\n", "--column lat=Z", 2).err


@pytest.mark.parametrize(
    ("text", "lat"),
    [
        ("A,21°18'N,157°54'W\nB,18°06'S,1°24'E\n", [21.3, -18.1]),
        ("A,,\nB,2,3\n", [np.nan, 2]),
        ("A,NA,NA\nB,2,3\n", [np.nan, 2]),
        ("Long 1 2\nLat 3 4\n", [1, 3]),
        ("A survey\nwho,north,east\nA,1,2\n", [1]),
    ],
)
def test_no_row_passes_for_a_header(read, text, lat):
    assert_allclose(read(text, "--column lat=2,lon=3").numbers("a"), lat)


def test_a_row_of_only_missing_coordinates_keeps_its_place(read):
    for middle in (",", "#N/A,#N/A", "# remark\n,"):
        assert_allclose(read(f"lat,lon\n1,2\n{middle}\n\n3,4\n").numbers("a"), [1, np.nan, 3])


@pytest.mark.parametrize("header", ["lat,Longitude (°W)", "lat [rad],lon", "lat (deg S),lon"])
def test_a_unit_that_contradicts_the_axis(read, header):
    assert "is not converted" in read(f"{header}\n1,2\n", code=1).err


def test_a_date_beside_a_time_of_day(read):
    store("series.nc", series(np.arange(40.0)))
    for header, time in (("time", "6"), ("Time UTC", "06:00"), ("hour", "06"), ("time", "600")):
        result = read(f"date,{header}\n2000-01-14,{time}\n,{time}\n", field="series.nc")
        assert_allclose(result.numbers("f"), [13.25, np.nan])
    assert "--column" in read("date,time\n2000-01-14,6.5\n", code=2, field="series.nc").err
    assert "UTC" in read("time (CET)\n2000-01-14\n", code=1, field="series.nc").err


def test_a_code_page_can_be_named(read):
    assert read("id,lat,lon\nДюд,1,2\n".encode("cp1251"), "--encoding cp1251").texts("id") == [
        "Дюд"
    ]


def test_text_is_kept_and_formulas_are_disarmed(read):
    cells = ["=1+1", "-2+3", "@a", "-5", 'a "b", c', "two\nlines", "#1"]
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [["a", "lat", "lon"], *([c, -1, 2] for c in cells)]
    )
    guarded = read(text.getvalue())
    assert guarded.texts("a") == ["'=1+1", "'-2+3", "'@a", *cells[3:]]
    assert guarded.numbers("a_interp") == pytest.approx(guarded.numbers("lat"))
    assert read(text.getvalue(), "--verbatim").texts("a") == cells


def test_a_header_alone_gives_a_header(read):
    assert read("lat,lon\n").out == "lat,lon,a,b\n"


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


def test_standard_input(read, cli):
    assert (
        cli("interpolate planes.nc --points -", stdin=CLEAN.encode("utf-16")).out == read(CLEAN).out
    )


def test_a_long_table_streams_in_order_even_if_it_turns_untidy(read):
    lat = np.random.default_rng(7).uniform(-90, 90, 700).tolist()
    rows = [f"{k},{x},5" + "," * (k == 650) for k, x in enumerate(lat)]
    result = read("\n".join(["id,lat,lon", *rows]), "--memory 30kB")
    assert_array_equal(result.numbers("id"), range(700))
    assert_allclose(result.numbers("a"), lat, atol=1e-12)
    assert (
        "row 701 (line 702)"
        in read("\n".join(["id,lat,lon", *rows, "z,z,5"]), "--memory 30kB", 1).err
    )


def test_typed_tables(read, cli):
    frame = pd.DataFrame(
        {"id": ["007", "b"], "lat": [48.1, -23.5], "lon": np.array([11, -46], "i2")}
    )
    frame.to_parquet("p.parquet")
    frame.to_xarray().drop_vars("index").to_netcdf("p.nc", format="NETCDF3_CLASSIC")
    np.save("p.npy", frame.to_records(index=False, column_dtypes={"id": "U3"}))
    expected = read(frame.to_csv(index=False)).out
    for name in ("p.parquet", "p.nc", "p.npy"):
        assert cli(f"interpolate planes.nc --points {name}").out == expected
    assert "resample --like" in cli("interpolate planes.nc --points globe.nc", 2).err


@settings(max_examples=60, **SAME_FOLDER)
@given(
    rows=st.lists(
        st.tuples(
            st.text("ab é,;\"'#7\t", max_size=5).map(str.strip),
            st.floats(-90, 90),
            st.floats(-170, 170),
        ),
        min_size=1,
        max_size=5,
    ),
    delimiter=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    mark=st.sampled_from(".,"),
    title=st.sampled_from(["", "Survey 2024", "# lat and lon"]),
)
def test_any_saved_table_is_read_back(read, rows, delimiter, end, encoding, mark, title):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end)
    writer.writerows(
        [
            ["lon", "name", "lat"],
            *([str(x).replace(".", mark), n, str(y).replace(".", mark)] for n, y, x in rows),
        ]
    )
    result = read((title + end + text.getvalue()).encode(encoding))
    names, lat, lon = zip(*rows, strict=True)
    assert result.texts("name") == list(names)
    assert_allclose([result.numbers("a"), result.numbers("b")], [lat, lon], atol=1e-11)


@settings(max_examples=150, **SAME_FOLDER)
@given(
    st.sampled_from(["", "lat,lon\n", "lat lon\n"]), st.text('12.,,; \t\n\n\r"#-Né\0', max_size=25)
)
def test_any_text_gives_right_results_or_our_own_error(read, head, text):
    Path("p.csv").write_text(head + text, encoding="utf-8", newline="")
    result = CliRunner().invoke(
        gridspline, "interpolate planes.nc --points p.csv --quiet", catch_exceptions=False
    )
    assert result.exit_code == 0 or result.stderr.startswith("Error: ")
    for row in csv.DictReader(io.StringIO(result.stdout)):
        if row["a"] != "NaN" and set(row["lat"]) <= set("12.-"):
            assert float(row["a"]) == pytest.approx(float(row["lat"]), abs=1e-11)
