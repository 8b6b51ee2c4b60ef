"""Opening a table of points, and finding which of its columns belongs to which axis."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisNames
from gridspline_cli.fields.cf.coordinate_kinds import plain, same_units, spoken, units_of
from gridspline_cli.fields.notes import caution
from gridspline_cli.files.formats.detect import kind_of
from gridspline_cli.files.formats.text_encoding import STDIN
from gridspline_cli.files.tables import other_readers
from gridspline_cli.files.tables.csv_dialect import Wanted
from gridspline_cli.files.tables.csv_reader import Delimited
from gridspline_cli.files.tables.points import Points
from gridspline_cli.files.tables.table import Table

_TIME_OF_DAY = r"(time|hour|hr)([ _]?(utc|gmt|z))?|utc|hhmm"
#: Units in a header that an axis cannot take, and what it needs instead.
_CONTRARY = {
    "lat": (r"(?i)rad|south|(?<![a-z/])s$|^degs$", "degrees north"),
    "lon": (r"(?i)rad|west|(?<![a-z/])w$|^degw$", "degrees east"),
    "time": (
        r"(?i:local)|(UTC|GMT|^) ?[-+]0?[1-9]|^(?!GMT|UT)[A-Z]{1,4}T$",
        "UTC, or a zone in each cell",
    ),
}


def open_points(
    source: Path | Sequence[Mapping[str, str]],
    grid: Grid,
    chosen: Mapping[str, str],
    encoding: str | None,
    is_plain_array: bool,
    stack: ExitStack,
) -> Points:
    """The points in a file, or those that were typed. `chosen` is what ``--column`` says."""
    names, picked = grid.names, {text.casefold() for text in chosen.values()}

    def is_axis(word: str) -> bool:
        return bool(
            names.matches(word)[1] or spoken(word) in ("lat", "lon") or word.casefold() in picked
        )

    if isinstance(source, Path):
        indices = frozenset(int(text) - 1 for text in picked if re.fullmatch("[1-9][0-9]*", text))
        table = _open_table(source, stack, encoding, Wanted(is_axis, indices))
    else:
        table = other_readers.Typed(source, names.require)
    by_dim = names.resolved("--column", chosen)
    columns = _columns_by_axis(table, names, by_dim, is_plain_array)
    guessed = {dim: index for dim, index in columns.items() if dim not in by_dim}
    for dim, index in guessed.items():
        _check_unit(table, index, names, dim)
    return Points(table, columns, _day_and_time(table, guessed.values()), grid)


def _open_table(path: Path, stack: ExitStack, encoding: str | None, wanted: Wanted) -> Table:
    """A table of points, in the format that its content shows."""
    kind = "other" if path == STDIN else kind_of(path)
    if kind == "other" and path.suffix.lower() in (".nc", ".npy", ".parquet"):
        raise DataError(
            f"{path} is not the {path.suffix} file that its name says; it may be damaged"
        )
    if kind == "other":
        return Delimited(path, stack, encoding, wanted)
    if encoding:
        raise CallError(f"--encoding is for text, which {path} is not; leave it out")
    if kind == "zarr":
        raise CallError("points cannot be read from Zarr; use text, NPY, NetCDF or Parquet")
    if kind in ("netcdf", "npz"):
        return other_readers.Variables(path, kind == "netcdf", wanted.is_axis)
    return other_readers.NpyTable(path) if kind == "npy" else other_readers.Parquet(path)


def _columns_by_axis(
    table: Table, names: AxisNames, chosen: Mapping[str, str], is_plain_array: bool
) -> dict[str, int]:
    """The column of each axis that has one."""
    columns = {dim: _column(table, text) for dim, text in chosen.items()}
    if len(set(columns.values())) < len(columns):
        raise CallError("--column gives one column to two axes")
    candidates: dict[str, list[tuple[int, int]]] = {}
    for index, word in enumerate(table.names or ()):
        if index not in columns.values() and (dim := names.find(word)) and dim not in columns:
            candidates.setdefault(dim, []).append((names.matches(word)[0], index))
    words = table.names or []
    for dim, found in candidates.items():
        rivals = [index for rank, index in found if rank == min(found)[0]]
        if sorted(plain(words[index]) for index in rivals) == ["date", "time"]:
            rivals = [index for index in rivals if plain(words[index]) == "time"]
        if len(rivals) > 1:
            raise CallError(
                f"{table.where}: the columns {listing(words[i] for i in rivals)} could each be "
                f"{names.label(dim)}; choose with --column {names.label(dim)}=NUMBER"
            )
        columns[dim] = rivals[0]
    names.refuse_unplaced([w for i, w in enumerate(words) if i not in columns.values()], columns)
    if columns:
        return dict(sorted(columns.items(), key=lambda item: item[1]))
    dims = names.dims
    if table.names is None and table.width == len(dims) and (is_plain_array or len(dims) == 1):
        return {dim: index for index, dim in enumerate(dims)}
    likely = dims if is_plain_array else dims[::-1]
    pairs = enumerate(likely[: table.width], 1)
    remedy = "Say it as in --column " + ",".join(f"{names.label(dim)}={k}" for k, dim in pairs)
    if table.delimiter:
        remedy += ", or name the axes in a header"
    elif table.names is None and table.width > len(dims):
        remedy += ". Points need a row each, so an array of rows x, y, .. must be transposed"
    has = f"the columns {listing(words)}" if words else f"{table.width} unnamed columns"
    raise CallError(
        f"{table.where} has {has}, and the field has the axes {names.listing}; which is which is "
        f"not guessed. {remedy}"
    )


def _day_and_time(table: Table, used: Collection[int]) -> tuple[int, int] | None:
    """The columns of a date and of a time of day, if one of them was taken for an axis."""
    words = list(map(plain, table.names or ()))
    times = [k for k, word in enumerate(words) if re.fullmatch(_TIME_OF_DAY, word)]
    if "date" in words and times and {words.index("date"), times[0]} & set(used):
        return words.index("date"), times[0]
    return None


def _check_unit(table: Table, index: int, names: AxisNames, dim: str) -> None:
    """A unit in a column's name is not converted, so it must not contradict the axis."""
    word = table.names[index] if table.names else ""
    if not (match := re.search(r"[(\[]\s*(.+?)\s*[)\]]$", word)):
        return
    unit, meaning, label = match[1], names.meanings[dim], names.label(dim)
    if meaning in _CONTRARY:
        pattern, expected = _CONTRARY[meaning]
        if re.search(pattern, unit):
            raise DataError(
                f"{table.where}: the column {word} is not converted, and {label} needs {expected}. "
                f"Convert it or, if it is right as it is, give --column {label}={index + 1}"
            )
    elif label in names.dataset.variables:
        own = units_of(names.dataset.variables[label])
        if not same_units(unit, own):
            caution(f"the column {word} is not converted: its numbers are taken as {own}")


def _column(table: Table, text: str) -> int:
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
