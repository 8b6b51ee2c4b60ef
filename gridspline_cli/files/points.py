"""A table's rows as points: the numbers in its coordinate columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import in_threads
from gridspline_cli.errors import DataError, GridsplineError, UnreadableValue
from gridspline_cli.fields.coordinate import Coordinate
from gridspline_cli.fields.grid import Grid
from gridspline_cli.fields.interpolation import Interpolation
from gridspline_cli.fields.meaning import plain
from gridspline_cli.files.netcdf_writer import legal_name
from gridspline_cli.files.table import Table

_COMMA = r"^([NSEWnsew ]*[-+\x{2212}]?[0-9]*),([0-9]+(?:[eE][-+]?[0-9]+)?[ °]*[NSEWnsew]?)$"
_GROUPED = r"^[-+]?[1-9][0-9]{0,2}%s[0-9]{3}$"


@dataclass
class Batch:
    """Some rows of a table, and their coordinates by axis."""

    start: int
    columns: list[pa.Array]
    numbers: dict[str, Array]
    #: The columns of text that are known to hold plain numbers.
    plain: set[int]

    def __len__(self) -> int:
        return len(self.columns[0])


class Points:
    """A table, read as coordinates, and the `interpolation` that they ask for."""

    def __init__(self, table: Table, columns: dict[str, int], grid: Grid) -> None:
        self.table, self.columns = table, columns
        axes = {index: grid.names.label(dim) for dim, index in columns.items()}
        names = [*(table.names or ()), *[""] * table.width][: table.width]
        self.names = [name or axes.get(k, f"column_{k + 1}") for k, name in enumerate(names)]
        labels = {dim: legal_name(self.names[index]) for dim, index in columns.items()}
        self.interpolation = Interpolation(grid, labels, self.names)
        self.coordinates = self.interpolation.coordinates

    def batches(self, rows: int, threads: int) -> Iterator[Batch]:
        """Up to `rows` points at a time. A fault names its row and column."""
        start, indices = 0, list(self.columns.values())
        for columns in self.table.batches(rows):
            casts = dict(
                zip(
                    indices,
                    in_threads(_as_floats, [columns[i] for i in indices], threads),
                    strict=True,
                )
            )
            plain_columns = {index for index, cast in casts.items() if cast is not None}
            batch = Batch(start, columns, {}, plain_columns)
            if self.table.delimiter and len(plain_columns) < len(indices):
                self._decimal_points(batch)
            for dim, index in self.columns.items():
                c, cast = self.coordinates[dim], casts[index]
                with self._naming(start, index, self.table.fault):
                    numbers = self._read(c, batch, index) if cast is None else c.read(cast)
                if c.axis.outside == "error":
                    with self._naming(start, index, DataError):
                        c.place(numbers)
                batch.numbers[dim] = numbers
            start += len(batch)
            yield batch

    def _read(self, c: Coordinate, batch: Batch, index: int) -> Array:
        column = batch.columns[index]
        if pa.types.is_temporal(column.type):
            return c.read(column.to_numpy(zero_copy_only=False))
        column = pc.fill_null(pc.cast(column, pa.string()), "")
        days = [i for i, name in enumerate(self.names) if plain(name) == "date" and i != index]
        if c.clock and days and _matches(column, r"^[0-9]{1,2}:[0-9]{2}").any():
            column = pc.binary_join_element_wise(
                pc.cast(batch.columns[days[0]], pa.string()), column, " "
            )
        present = pc.if_else(pc.equal(column, ""), None, column)
        for kind in (pa.float64(), *[pa.timestamp("us")] * bool(c.clock)):
            try:  # only gaps, or dates in plain ISO, stood in the way of pyarrow's speed
                typed = pc.cast(
                    pc.utf8_rtrim(present, "Z") if kind != pa.float64() else present, kind
                )
            except pa.ArrowInvalid:
                continue
            return c.read(typed.to_numpy(zero_copy_only=False))
        coded = column.dictionary_encode()
        inverse = coded.indices.to_numpy()
        try:
            return c.read(np.array(coded.dictionary.to_pylist(), object))[inverse]
        except UnreadableValue as error:
            raise UnreadableValue(str(error), int((inverse == error.index).argmax())) from None

    def _decimal_points(self, batch: Batch) -> None:
        """Turn decimal commas into points, unless one of the two may be grouping thousands."""
        columns = {i: batch.columns[i] for i in self.columns.values()}
        if not (commas := [i for i, column in columns.items() if _matches(column, _COMMA).any()]):
            return
        has_points = any(
            _matches(column, r"^[-+]?[0-9]*\.[0-9]").any() for column in columns.values()
        )
        for dim, index in self.columns.items():
            if self.coordinates[dim].meaning in ("lat", "lon"):  # no angle has thousands
                continue
            grouped = _matches(columns[index], _GROUPED % ",")
            only_such = (grouped == _matches(columns[index], _COMMA)).all() and commas == [index]
            doubtful = _matches(columns[index], _GROUPED % r"\.")
            doubtful |= grouped & (has_points or (only_such and self.table.delimiter != ";"))
            if doubtful.any():
                row = int(doubtful.argmax())
                message = (
                    f"{columns[index][row].as_py()!r} is ambiguous: its mark may be decimal, or "
                    "group thousands. Use decimal points, and no grouping"
                )
                raise DataError(
                    f"{self.table.cell(batch.start + row, self.names[index])}: {message}"
                )
        for index, column in enumerate(batch.columns):
            if index in commas or _matches(column, rf"{_COMMA}|^[-+]?[0-9]*$").all():
                batch.columns[index] = pc.replace_substring_regex(column, _COMMA, r"\1.\2")

    @contextmanager
    def _naming(self, start: int, column: int, kind: type[GridsplineError]) -> Iterator[None]:
        """Give a value that cannot be read its row and column."""
        try:
            yield
        except UnreadableValue as error:
            raise kind(
                f"{self.table.cell(start + error.index, self.names[column])}: {error}"
            ) from None


def _as_floats(column: pa.Array) -> Array | None:
    """A column of nothing but numbers."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column.to_numpy(zero_copy_only=False)
    try:
        return pc.cast(column, pa.float64()).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _matches(column: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(column, pattern).to_numpy(zero_copy_only=False)
