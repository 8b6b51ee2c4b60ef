"""Points in Excel workbooks."""

import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from made import series, store
from numpy.testing import assert_allclose

SHEET = "xl/worksheets/sheet1.xml"
COMMAND = "interpolate planes.nc --points p.xlsx"


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("p.xlsx")
    return book


def edit(member, old, new):
    """Change the XML of the saved workbook, to what another program would have written."""
    with zipfile.ZipFile("p.xlsx") as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    members[member] = members[member].replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
    assert old in members[member]
    members[member] = members[member].replace(old, new)
    with zipfile.ZipFile("p.xlsx", "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)


def test_a_workbook_gives_what_its_csv_would(read, cli):
    book = workbook(
        ["Stations of 2024"],
        [],
        ["id", "lat\n(deg)", "lon", "remark"],
        ["007", 48.123456789012, 11, "a, b\nc"],
        [],
        [42, "23°30'S", -46.6],
        ["gap", "#N/A", 1, True],
    )
    book.active["A6"].number_format = "0000"
    book.create_sheet("Hidden", 0).sheet_state = "hidden"
    book.active = 1
    book.save("p.xlsx")
    Path("p.xlsx").rename("download")
    text = 'id,lat (deg),lon,remark\n007,48.123456789012,11,"a, b\nc"\n0042,23°30\'S,-46.6,\n'
    result = cli("interpolate planes.nc --points download")
    assert result.out == read(text + "gap,#N/A,1,TRUE\n").out
    assert_allclose(result.numbers("a"), [48.123456789012, -23.5, np.nan])


@pytest.mark.parametrize(
    "rows",
    [
        [["time"], [datetime(2000, 1, 3, 6)]],
        [["date", "time"], [date(2000, 1, 3), time(6)]],
        [["date", "time"], [datetime(2000, 1, 3), timedelta(hours=6)]],
    ],
)
def test_cells_of_dates_and_times(cli, rows):
    store("series.nc", series(np.arange(40.0)))
    workbook(*rows)
    assert_allclose(cli("interpolate series.nc --points p.xlsx").numbers("f"), [2.25])


def test_a_formula_needs_its_saved_result(read, cli):
    workbook(["lat", "lon"], ["=1+2", 0])
    assert "A2 have no saved result" in cli(COMMAND, 1).err
    edit(SHEET, "<v></v>", "<v>0</v>")
    assert "'=1+2' is not a number" in cli(COMMAND, 1).err
    edit(SHEET, "</f><v>0</v>", "</f><v>3</v>")
    assert_allclose(cli(COMMAND).numbers("a"), [3])


def test_an_error_cell_is_refused_with_its_row(read, cli):
    workbook(["lat", "lon"], [], ["#DIV/0!", 2])
    assert "row 1 (line 3), column lat: '#DIV/0!'" in cli(COMMAND, 1).err


def test_declared_dimensions_cut_nothing_off_but_must_be_modest(read, cli):
    workbook(["lat", "lon"], [1, 2])
    edit(SHEET, 'ref="A1:B2"', 'ref="A1"')
    assert_allclose(cli(COMMAND).numbers("b"), [2])
    edit(SHEET, 'ref="A1"', 'ref="A1:XFD1048576"')
    assert "the limit is 20,000,000 cells" in cli(COMMAND, 1).err


def test_what_cannot_be_read_is_refused(read, cli, monkeypatch):
    workbook(["lat", "lon"], [1, 2])
    edit(SHEET, "</sheetData>", "")
    assert "cannot be read as a workbook" in cli(COMMAND, 1).err
    monkeypatch.setattr("gridspline_cli.files.tables.workbook._MOST_BYTES", 1000)
    assert "unpacks to" in cli(COMMAND, 1).err
    assert "old .xls" in read(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), code=1).err


def test_a_cell_that_is_merged_over_rows_counts_in_each(read, cli):
    book = workbook(
        ["Casts"],
        ["depth", "lat", "lon"],
        [5, 10, 20],
        [50],
        [],
        [5, 30, 40],
        [50, None, 41],
        [99, None, 42],
    )
    for cells in ("A1:C1", "B3:B5", "C3:C5", "B6:B7"):
        book.active.merge_cells(cells)
    book.save("p.xlsx")
    result = cli(COMMAND)
    assert_allclose(result.numbers("a"), [10, 10, 30, 30, np.nan])
    assert result.texts("lon") == ["20", "20", "40", "41", "42"]


def test_a_text_counts_towards_the_limit_wherever_it_is_shown(read, cli, monkeypatch):
    book = workbook(["lat", "lon", "note"], [1, 2, "n" * 30_000], *[[1, 2]] * 9)
    book.active.merge_cells("C2:C11")
    book.save("p.xlsx")
    monkeypatch.setattr("gridspline_cli.files.tables.workbook._MOST_BYTES", 200_000)
    assert "more than 200,000 bytes of text" in cli(COMMAND, 1).err
