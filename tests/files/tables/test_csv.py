"""Text tables as people save and type them."""

import csv
import gzip
import io
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.commands.main import gridspline

CLEAN = "id,lat,lon\n007,48.1,11.6\nSão,-23.5,-46.6\n"
SAME_FOLDER = {"suppress_health_check": [HealthCheck.function_scoped_fixture]}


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
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_each_way_of_saving_gives_the_clean_result(read, text):
    clean = read(CLEAN)
    assert clean.texts("id") == ["007", "São"]
    assert_allclose(
        [clean.numbers("a"), clean.numbers("b")], [[48.1, -23.5], [11.6, -46.6]], rtol=1e-14
    )
    assert read(text).out == clean.out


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


def test_a_row_of_only_missing_coordinates_keeps_its_place(read):
    for middle in (",", "#N/A,#N/A", "# remark\n,"):
        assert_allclose(read(f"lat,lon\n1,2\n{middle}\n\n3,4\n").numbers("a"), [1, np.nan, 3])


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


def checked_rows(text):
    """How many rows of a text give a value, each of them right; None if the text is refused."""
    Path("p.csv").write_text(text, encoding="utf-8", newline="")
    result = CliRunner().invoke(
        gridspline, "interpolate planes.nc --points p.csv --quiet", catch_exceptions=False
    )
    if result.exit_code:
        assert result.stderr.startswith("Error: ")
        return None
    rows = [row for row in csv.DictReader(io.StringIO(result.stdout)) if row["a"] != "NaN"]
    for row in rows:
        if set(row["lat"]) <= set("12.-"):
            assert float(row["a"]) == pytest.approx(float(row["lat"]), abs=1e-11)
    return len(rows)


@settings(max_examples=150, **SAME_FOLDER)
@given(
    st.sampled_from(["", "lat,lon\n", "lat lon\n"]), st.text('12.,,; \t\n\n\r"#-Né\0', max_size=25)
)
def test_any_text_gives_right_results_or_our_own_error(read, head, text):
    """Junk may be refused, but the sound table to which it is added may not."""
    sound = head + head.replace("lat", "1.2").replace("lon", "2")
    assert checked_rows(sound) == (1 if head else None)
    checked_rows(head + text)
    checked_rows(sound + text)


@settings(max_examples=40, **SAME_FOLDER)
@given(st.sampled_from(", "), st.text("12.,; \t-Né", max_size=25))
def test_any_comment_leaves_the_rows_around_it_readable(read, delimiter, text):
    first, last = (part.replace(",", delimiter) for part in ("lat,lon\n1.2,2\n", "\n-21,1\n"))
    assert checked_rows(f"{first}# {text}{last}") == 2


def test_arrow_is_given_no_memory_that_python_owns(read, monkeypatch):
    """Its threads would need the GIL to release that, which aborts a process that is exiting."""
    from pyarrow import csv as arrow_csv

    read_csv, are_arrows = arrow_csv.read_csv, []

    def spy(source, *options):
        start = source.read_buffer(1).address
        source.seek(0)
        are_arrows.append(start in owned)
        return read_csv(source, *options)

    def allocate(size, allocate=pa.allocate_buffer):
        owned.add((buffer := allocate(size)).address)
        return buffer

    owned = set()
    monkeypatch.setattr(pa, "allocate_buffer", allocate)
    monkeypatch.setattr(arrow_csv, "read_csv", spy)
    assert read("lat,lon\n10,20\n").texts("lon") == ["20"]
    assert set(are_arrows) == {True}


@pytest.mark.parametrize("remark", ["", "# a remark\n"])
def test_a_long_cell_is_kept_by_either_reader(read, remark):
    outline = "1.5 2.5, " * 30_000 + "0"
    result = read(f'lat,lon,outline\n1,2,a\n{remark}3,4,"{outline}"\n')
    assert f'3,4,"{outline}",' in result.out


@pytest.mark.parametrize(
    ("before", "repeated", "count", "message"),
    [
        ("lat,lon\n1,", "x", 4_000_000, "line 2: the row has more than 4,000,000 characters"),
        ("lat,lon\n" + "1,2\n" * 99, "x", 4_000_001, "line 101: the row has more than"),
        ("lat,lon\n" + "1,2\n" * 99 + '1,"', "x" * 999 + "\n", 5000, "is a quote left open?"),
        ("lat,lon\n1,", "1", 100_000, "has 100,001 characters, and is no value of lon"),
        ("lat,lon,", "b (", 1000, "the limit is 2,000"),
        ("", "1,", 100_001, "more than 100,000 columns"),
    ],
    ids=["early line", "late line", "quote", "coordinate", "name", "columns"],
)
def test_what_is_too_long_is_refused_in_a_line(read, before, repeated, count, message):
    error = read(f"{before}{repeated * count}x\n", code=1).err
    assert message in error
    assert len(error) < 200


def test_a_small_file_may_not_stand_for_a_vast_table(read, monkeypatch):
    monkeypatch.setattr("gridspline_cli.files.tables.table._MOST_ABSENT", 100)
    monkeypatch.setattr("gridspline_cli.files.formats.text_encoding._MOST_UNPACKED", 100)
    header = ",".join(f"c{k}" for k in range(50))
    assert "leaves out more than 100 cells" in read(f"lat,lon,{header}" + "\n1,2" * 9, code=1).err
    assert "gunzip it first" in read(gzip.compress(b"lat,lon" + b"\n1,2" * 9999), code=1).err
    assert len(read(gzip.compress(b"lat,lon,note" + b"\n1,2" * 200)).rows) == 200


def test_a_stray_line_or_byte_is_named(read):
    assert "line 3 has only 'End of data'" in read("lat,lon\n1,2\nEnd of data\n", code=1).err
    assert "line 2 has a zero byte" in read("lat,lon,name\n1,2,a\0\n", code=1).err
