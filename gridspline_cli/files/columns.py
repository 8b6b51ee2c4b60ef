"""Opening a table of points, and finding which of its columns belongs to which axis."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.grid import Grid
from gridspline_cli.fields.meaning import plain, spoken
from gridspline_cli.fields.names import AxisNames
from gridspline_cli.files import typed_tables
from gridspline_cli.files.delimited import Delimited
from gridspline_cli.files.formats import kind_of
from gridspline_cli.files.points import Points
from gridspline_cli.files.table import Table
from gridspline_cli.files.text import STDIN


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
        table = _open_table(source, stack, encoding, is_axis)
    else:
        table = typed_tables.Typed(source, names.require)
    return Points(table, _columns_by_axis(table, names, chosen, is_plain_array), grid)


def _open_table(
    path: Path, stack: ExitStack, encoding: str | None, is_axis: Callable[[str], bool]
) -> Table:
    """A table of points. `is_axis` tells the words by which its coordinates are known."""
    kind = "other" if path == STDIN else kind_of(path)
    if kind == "other" and path.suffix.lower() in (".nc", ".npy", ".parquet"):
        raise DataError(
            f"{path} is not the {path.suffix} file that its name says; it may be damaged"
        )
    if kind == "other":
        return Delimited(path, stack, encoding, is_axis)
    if encoding:
        raise CallError(f"--encoding is for text, which {path} is not; leave it out")
    if kind == "zarr":
        raise CallError("points cannot be read from Zarr; use text, NPY, NetCDF or Parquet")
    if kind in ("netcdf", "npz"):
        return typed_tables.Variables(path, kind == "netcdf", is_axis)
    return typed_tables.NpyTable(path) if kind == "npy" else typed_tables.Parquet(path)


def _columns_by_axis(
    table: Table, names: AxisNames, chosen: Mapping[str, str], is_plain_array: bool
) -> dict[str, int]:
    """The column of each axis that has one."""
    columns = {
        dim: _column(table, text) for dim, text in names.resolved("--column", chosen).items()
    }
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
    example = ",".join(
        f"{names.label(dim)}={k}" for k, dim in enumerate(dims[::-1][: table.width], 1)
    )
    has = f"the columns {listing(words)}" if words else f"{table.width} unnamed columns"
    raise CallError(
        f"{table.where} has {has}, and the field has the axes {names.listing}; which is which is "
        f"not guessed. Name them in a header, or say it as in --column {example}"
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
