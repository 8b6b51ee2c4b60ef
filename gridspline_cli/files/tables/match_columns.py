"""Opening a table of points, and finding which of its columns holds which coordinate.

Start with `open_points`. A column is matched by ``--column``, or else by its name. Its position
counts only where that can mean just one thing. A reader for a new format goes in `open_table`.
"""

import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.errors import CallError, DataError, UnreadableValue, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.axes.typed_values import CoordinateReader
from gridspline_cli.fields.cf.coordinates import bare_name, kind_from_name
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.geolocation.own_datum import OwnDatum
from gridspline_cli.files.formats.detect import format_of
from gridspline_cli.files.formats.text_encoding import STDIN, open_text
from gridspline_cli.files.tables.csv import CsvTable
from gridspline_cli.files.tables.geojson import GeojsonTable
from gridspline_cli.files.tables.parquet import ParquetTable
from gridspline_cli.files.tables.points import PointReader
from gridspline_cli.files.tables.table import AtOptionTable, ColumnHints, Table, WithAtOption
from gridspline_cli.files.tables.typed import NpyTable, VariableTable
from gridspline_cli.files.tables.workbook import open_workbook
from gridspline_cli.notes import note
from gridspline_cli.planning.checks import warn_of_columns
from gridspline_cli.planning.keys import QueryLookup, with_one_axis_for
from gridspline_cli.planning.point_places import PointPlaces, PointsLookup
from gridspline_cli.planning.query import Query

#: The formats that hold only fields, as messages name them.
_FIELD_FORMATS = {
    "zarr": "Zarr",
    "grib": "GRIB",
    "geotiff": "GeoTIFF",
    "netcdf_zip": "a zip archive",
}
#: The first rows are enough to tell whether a column holds dates or numbers.
_SAMPLE_ROWS = 64
_GEOJSON_CRS = "EPSG:4326"


def open_table(path: Path, stack: ExitStack, encoding: str | None, hints: ColumnHints) -> Table:
    """The table in a file, or on standard input. It can be read until `stack` is closed."""
    kind = "other" if path == STDIN else format_of(path)
    if kind == "other" and path.suffix.lower() in (".nc", ".npy", ".parquet", ".geojson"):
        raise DataError(
            f"{path} is not the {path.suffix} file that its name says; it may be damaged"
        )
    if kind == "other":
        where = "standard input" if path == STDIN else str(path)
        return CsvTable(where, open_text(path, stack, encoding), hints)
    if kind == "geojson":
        return GeojsonTable(path, encoding)
    if encoding:
        raise CallError(f"--encoding is for text, which {path} is not; leave it out")
    if kind in ("netcdf", "npz"):
        return VariableTable(path, kind == "netcdf", hints.is_axis)
    if kind == "npy":
        return NpyTable(path)
    if kind == "parquet":
        return ParquetTable(path, stack)
    if kind == "xlsx":
        return open_workbook(path, stack, hints)
    raise CallError(
        f"points cannot be read from {_FIELD_FORMATS[kind]}; "
        "use text, XLSX, GeoJSON, NPY, NetCDF or Parquet"
    )


class PointOptions(NamedTuple):
    """What the options say of the points."""

    path: Path | None
    #: The points of ``--at`` or, beside a `path`, the one that holds for every row.
    typed: Sequence[Mapping[str, str]]
    #: What ``--column`` says: for an axis, a column's name or number.
    chosen: Mapping[str, str]
    to: Mapping[str, Any]
    encoding: str | None


def open_points(
    given: PointOptions, grid: Grid, is_plain_array: bool, stack: ExitStack
) -> tuple[Query, PointReader]:
    """The points in a file, or those that were typed, and the query that they make."""
    path, typed, chosen, to, encoding = given
    at = typed[0] if path and typed else {}
    grid = with_one_axis_for(grid, [*chosen, *(typed[0] if typed else ()), *to])
    if path:
        table = open_table(path, stack, encoding, _hints(grid, chosen))
    else:
        lookup = PointsLookup(grid, [*typed[0], *to])
        table = AtOptionTable(typed, lookup.require)
        chosen = {word: word for word in typed[0] if not lookup.find(word)}
    words = table.names or []
    picked = {word: _column_index(table, text) for word, text in chosen.items()}
    if len(set(picked.values())) < len(picked):
        raise CallError("--column gives one column to two axes")
    named = {word: k for k, word in enumerate(words) if k not in picked.values()} | picked
    every_word = [*named, *at, *to]
    lookup = PointsLookup(_with_date_axes(grid, table, named, {**at, **to}), every_word)
    explicit = lookup.resolved("--column", picked)
    geometry = _geometry_columns(table, lookup, explicit)
    if geometry and not lookup.system and _is_off_wgs84(lookup):
        lookup = PointsLookup(_with_points_crs(lookup.grid, _GEOJSON_CRS), every_word)
    columns = _named_columns(table, lookup, explicit | geometry)
    fixed = _columns_of_at(table, lookup, at, columns)
    lookup.require_place(columns | fixed)
    columns = columns or _columns_in_order(table, lookup.axes, is_plain_array, {*fixed, *to})
    guessed = [key for key in columns if key not in explicit]
    table, columns = WithAtOption(table, at) if at else table, columns | fixed
    query = lookup.query(list(columns), to)
    _note_unused_columns(table, query, columns)
    by_number = [
        key
        for key, text in zip(explicit, chosen.values(), strict=True)
        if text not in words and text.isdigit()
    ]
    coordinates = PointPlaces(query).coordinates()
    for key, text in zip(fixed, at.values(), strict=True):
        try:
            CoordinateReader(coordinates[key]).read(np.array([text], object))
        except UnreadableValue as error:
            raise CallError(f"--at: {error}") from None
    return query, PointReader(table, columns, coordinates, guessed, by_number)


def _columns_of_at(
    table: Table, lookup: PointsLookup, at: Mapping[str, str], columns: Mapping[str, int]
) -> dict[str, int]:
    """For each key of an --at beside a table, the column that is added for it."""
    fixed: dict[str, int] = {}
    for index, word in enumerate(at, table.width):
        key = lookup.require(word)
        if key in columns or bare_name(word) in map(bare_name, table.names or ()):
            raise CallError(
                f"{word} is given twice, by --at and by a column of {table.where}; give it once"
            )
        if fixed.setdefault(key, index) != index:
            raise CallError(f"--at gives {lookup.name_of(key)} twice; give it once")
    return fixed


def _geometry_columns(
    table: Table, lookup: PointsLookup, explicit: Mapping[str, int]
) -> dict[str, int]:
    """The columns of GeoJSON's geometry, which outranks its properties but not --column."""
    if not isinstance(table, GeojsonTable):
        return {}
    columns = {key: k for k, word in enumerate(("lon", "lat")) if (key := lookup.find(word))}
    places = {*columns, *lookup.horizontal_dims}
    is_chosen = not places.isdisjoint(explicit) or not {0, 1}.isdisjoint(explicit.values())
    return {} if is_chosen or len(columns) < 2 else columns


def _is_off_wgs84(lookup: QueryLookup) -> bool:
    """Whether the field declares a datum, and another than GeoJSON's."""
    if (datum := OwnDatum(lookup.geolocation).datum) is None:
        return False
    from gridspline_cli.fields.geolocation.datums import is_wgs84

    return not is_wgs84(datum)


def _with_points_crs(grid: Grid, crs: str) -> Grid:
    grid = copy(grid)
    grid.options = replace(grid.options, points_crs=crs)
    return grid


def _hints(grid: Grid, chosen: Mapping[str, str]) -> ColumnHints:
    """How a reader can tell a table's header, and its columns of coordinates."""
    picked = {text.casefold() for text in chosen.values()}

    def is_axis(word: str) -> bool:
        is_known = lookup.rank(word) is not None or kind_from_name(word) in ("lat", "lon")
        return is_known or word.casefold() in picked

    lookup = PointsLookup(grid)
    numbers = (text for text in picked if re.fullmatch("[1-9][0-9]*", text))
    return ColumnHints(is_axis, frozenset(int(text) - 1 for text in numbers))


def _with_date_axes(
    grid: Grid, table: Table, named: Mapping[str, int], typed: Mapping[str, Any]
) -> Grid:
    """The grid, with any other coordinate that dates call for, such as valid_time.

    They may be in a `named` column, or be `typed` in an option.
    """
    lookup = grid.names
    times = (
        lookup.dataset.variables.get(lookup.name_of(d)) for d in lookup.dims if lookup.is_time(d)
    )
    if not lookup.date_names and all(time is None or TimeUnits.of(time) for time in times):
        return grid
    columns = next(iter(table.batches(_SAMPLE_ROWS)))
    cells = {word: columns[index].to_pylist() for word, index in named.items()}
    firsts = {w: next((c for c in own if c not in (None, "")), None) for w, own in cells.items()}
    return grid.queried_by({**firsts, **typed})


def _named_columns(
    table: Table, lookup: PointsLookup, explicit: Mapping[str, int]
) -> dict[str, int]:
    """The column of each coordinate that has one by --column or by its name, in their order."""
    columns, words = dict(explicit), table.names or []
    candidates: dict[str, list[int]] = {}
    for index, word in enumerate(words):
        if index not in explicit.values() and (key := lookup.find(word)) and key not in explicit:
            candidates.setdefault(key, []).append(index)
    keys = lookup.without_rivals([*explicit, *candidates], chosen=explicit)
    if passed := [words[k] for key in candidates if key not in keys for k in candidates[key]]:
        note(
            f"the place is given in two ways, and {' and '.join(passed)} are only passed through; "
            "--column chooses"
        )
    for key in (key for key in keys if key in candidates):
        ranks = {index: lookup.rank(words[index]) or 0 for index in candidates[key]}
        rivals = [index for index, rank in ranks.items() if rank == min(ranks.values())]
        if sorted(bare_name(words[index]) for index in rivals) == ["date", "time"]:
            rivals = [index for index in rivals if bare_name(words[index]) == "time"]
        if len(rivals) > 1:
            name = lookup.word_for(key)
            raise CallError(
                f"{table.where}: the columns {listing(words[i] for i in rivals)} could each be "
                f"{name}; choose with --column {name}=NUMBER"
            )
        columns[key] = rivals[0]
    if not lookup.true_keys and not lookup.system:
        lookup.axes.refuse_unplaced(
            [w for k, w in enumerate(words) if k not in columns.values()], keys
        )
    return {key: columns[key] for key in sorted(keys, key=columns.__getitem__)}


def _columns_in_order(
    table: Table, names: AxisLookup, is_plain_array: bool, given: Collection[str]
) -> dict[str, int]:
    """The columns of a table that names no axis: in array order, where that is unambiguous.

    They are for the axes that are not `given` by an option.
    """
    dims = [dim for dim in names.dims if dim not in given]
    if table.names is None and table.width == len(dims) and (is_plain_array or len(dims) == 1):
        return {dim: index for index, dim in enumerate(dims)}
    likely = dims if is_plain_array else dims[::-1]
    pairs = enumerate(likely[: table.width], 1)
    remedy = "Say it as in --column " + ",".join(f"{names.name_of(dim)}={k}" for k, dim in pairs)
    if table.delimiter:
        remedy += ", or name the axes in a header"
    elif table.names is None and table.width > len(dims):
        remedy += ". Points need a row each, so an array of rows x, y, .. must be transposed"
    words = table.names or []
    has = f"the columns {listing(words)}" if words else f"{table.width} unnamed columns"
    raise CallError(
        f"{table.where} has {has}, and the field has the axes {names.listing}; which is which is "
        f"not guessed. {remedy}"
    )


def _note_unused_columns(table: Table, query: Query, columns: Mapping[str, int]) -> None:
    """Tell of columns that are not used, but look as if they were meant to be."""
    words = table.names or []
    unused = [word for index, word in enumerate(words) if index not in columns.values()]
    matched = {words[columns[dim]]: dim for dim in query.dims if words and dim in columns}
    warn_of_columns(query.grid, matched, unused)
    if query.vertical or not unused:
        return
    carried = [dim for dim in query.grid.names.dims if dim not in query.dims]
    for word, name in zip(unused, map(bare_name, unused), strict=True):
        if name in query.lookup.vertical_names or query.lookup.levels.axes_of_kind(name, carried):
            note(
                f"the column {word} is only passed through; "
                f"--column {name}={shlex.quote(word)} interpolates to it"
            )


def _column_index(table: Table, text: str) -> int:
    """The index of the column that --column names or numbers."""
    words = table.names or []
    for same in (lambda word: word == text, lambda word: word.casefold() == text.casefold()):
        if len(found := [index for index, word in enumerate(words) if same(word)]) == 1:
            return found[0]
    if text.isascii() and text.isdigit() and 1 <= int(text) <= table.width:
        return int(text) - 1
    named = f"one of {listing(words)}, or " if words else ""
    raise CallError(
        f"{table.where} has no column {text!r}; give {named}a number from 1 to {table.width}"
    )
