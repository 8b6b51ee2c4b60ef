"""Opening a table of points, and finding which of its columns belongs to which axis."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.cf.coordinate_kinds import bare_name, kind_from_name
from gridspline_cli.files.tables.at_option import AtOptionTable
from gridspline_cli.files.tables.open_table import open_table
from gridspline_cli.files.tables.points import PointReader
from gridspline_cli.files.tables.table import ColumnHints, Table


def open_points(
    source: Path | Sequence[Mapping[str, str]],
    grid: Grid,
    chosen: Mapping[str, str],
    encoding: str | None,
    is_plain_array: bool,
    stack: ExitStack,
) -> PointReader:
    """The points in a file, or those that were typed. `chosen` is what ``--column`` says."""
    names, picked = grid.names, {text.casefold() for text in chosen.values()}

    def is_axis(word: str) -> bool:
        return bool(
            names.matches(word)[1]
            or kind_from_name(word) in ("lat", "lon")
            or word.casefold() in picked
        )

    if isinstance(source, Path):
        indices = frozenset(int(text) - 1 for text in picked if re.fullmatch("[1-9][0-9]*", text))
        table = open_table(source, stack, encoding, ColumnHints(is_axis, indices))
    else:
        table = AtOptionTable(source, names.require)
    by_dim = names.resolved("--column", chosen)
    columns = _columns_by_axis(table, names, by_dim, is_plain_array)
    coordinates = {
        dim: c.with_outside(grid.options.outside)
        for dim, c in grid.coordinates(list(columns)).items()
    }
    return PointReader(table, columns, coordinates, [dim for dim in columns if dim not in by_dim])


def _columns_by_axis(
    table: Table, names: AxisLookup, chosen: Mapping[str, str], is_plain_array: bool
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
        if sorted(bare_name(words[index]) for index in rivals) == ["date", "time"]:
            rivals = [index for index in rivals if bare_name(words[index]) == "time"]
        if len(rivals) > 1:
            raise CallError(
                f"{table.where}: the columns {listing(words[i] for i in rivals)} could each be "
                f"{names.name_of(dim)}; choose with --column {names.name_of(dim)}=NUMBER"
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
    remedy = "Say it as in --column " + ",".join(f"{names.name_of(dim)}={k}" for k, dim in pairs)
    if table.delimiter:
        remedy += ", or name the axes in a header"
    elif table.names is None and table.width > len(dims):
        remedy += ". Points need a row each, so an array of rows x, y, .. must be transposed"
    has = f"the columns {listing(words)}" if words else f"{table.width} unnamed columns"
    raise CallError(
        f"{table.where} has {has}, and the field has the axes {names.listing}; which is which is "
        f"not guessed. {remedy}"
    )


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
