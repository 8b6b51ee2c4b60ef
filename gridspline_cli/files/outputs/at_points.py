"""Evaluating a field at a table of points, and streaming the results to each format.

Points are read in batches. NetCDF takes each batch's plan as it comes. The other formats are tables
with a row for each point at each node of the carried axes, which `PointOutput._rows` computes in
that order. Formats that must know their length and types beforehand get a first pass,
`ColumnTypes`.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gridspline_cli.engine.arrays import Indices
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.files.formats.csv_writer import lines_of, text_of, write_header
from gridspline_cli.files.formats.netcdf.writer import NetcdfWriter, coordinate_name, legal_name
from gridspline_cli.files.formats.npy import NpyWriter
from gridspline_cli.files.outputs.destination import Destination
from gridspline_cli.files.outputs.on_grid import copies, only_output, progress, tell_fill
from gridspline_cli.files.tables.points import Batch, PointReader
from gridspline_cli.files.tables.table import PART_BYTES, column_of
from gridspline_cli.planning.blocks import Region, in_order, moved, shape_of
from gridspline_cli.planning.interpolation import Interpolation
from gridspline_cli.planning.metadata import add_history
from gridspline_cli.planning.plan import Runner
from gridspline_cli.planning.query import Query

#: Text becomes a number only if nothing is lost: not ``007``, nor more digits than float64 holds.
_WHOLE = r"^(0|-?[1-9][0-9]{0,17})$"
_REAL = r"^(|(?i:nan)|-?(0|[1-9][0-9]{0,14})([%s][0-9]+([eE][-+]?[0-9]{1,2})?)?)$"
#: float64 holds every integer below this.
_EXACT_INTEGERS = 2**53


class ColumnTypes:
    """The `count` of a table's rows and, if `typed`, the type that each column is written in.

    A column of text becomes integers or floats if every cell is such. Integers with gaps become
    floats, or text if floats would round them. The table is read `rows` at a time.
    """

    def __init__(self, points: PointReader, rows: int, typed: bool) -> None:
        self.points, self.count = points, 0
        table, coordinates = points.table, points.coordinates
        # Dates and labels are written as they were typed. So is a column whose header names a
        # unit, since its numbers were converted from that.
        texts = {
            k
            for key, k in points.columns.items()
            if coordinates[key].time_units or coordinates[key].labels
        }
        self._keys = {
            k: key for key, k in points.columns.items() if k not in texts | points.converted
        }
        others = set(range(table.width)) - texts - set(self._keys) if typed else set()
        self._types = dict.fromkeys(others, pa.int64()) if table.delimiter else {}
        with_gaps, too_large = set(), set()
        for columns in table.batches(rows):
            self.count += len(columns[0])
            for index in others:
                column = columns[index]
                if index in self._types:
                    self._widen(index, column)
                elif pa.types.is_integer(column.type):
                    if column.null_count:
                        with_gaps.add(index)
                    if any(
                        abs(x or 0) >= _EXACT_INTEGERS for x in pc.min_max(column).as_py().values()
                    ):
                        too_large.add(index)
        self._types |= {k: pa.string() if k in too_large else pa.float64() for k in with_gaps}

    def typed(self, batch: Batch) -> list[pa.Array]:
        """A batch's columns in their types. A coordinate of text becomes its numbers."""
        columns = []
        for index, column in enumerate(batch.columns):
            is_text = pa.types.is_string(column.type)
            if is_text and index in self._keys:
                column = pa.array(batch.numbers[self._keys[index]], pa.float64())
            elif index in self._types:
                if is_text:
                    with_points = pc.replace_substring(column, ",", ".")
                    column = pc.if_else(pc.equal(column, ""), None, with_points)
                column = pc.cast(column, self._types[index], safe=False)
            columns.append(column)
        return columns

    def _widen(self, index: int, texts: pa.Array) -> None:
        """Widen a column's type, from integers to floats to text, until these cells fit it."""
        if self._types[index] == pa.int64() and not _all(texts, _WHOLE):
            self._types[index] = pa.float64()
        marks = ".," if self.points.table.delimiter == ";" else "."
        if self._types[index] == pa.float64() and not _all(texts, _REAL % marks):
            del self._types[index]


def _all(column: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(column, pattern)).as_py() is not False


#: Rows that are formatted at once: enough to hide pyarrow's overhead, and few enough for the cache.
_GROUP_ROWS = 1 << 16
#: Long rows are fewer. But each column of a group costs some calls, so it may have this many bytes.
_COLUMN_BYTES = 1 << 12
#: Lists and records become Python's objects, and then text, which are this many times larger.
_NESTED_GROWTH = 4


@dataclass
class OutputRows:
    """Consecutive rows of the output: a region of (point in the batch, carried axes)."""

    batch: Batch
    region: Region
    #: Each result in that region, with the points first and then every carried axis.
    results: dict[str, xr.Variable]
    #: The region's nodes on each carried axis.
    nodes: list[pa.Array]

    def groups(self) -> list[Region]:
        """Parts of the region that are small enough to format at once.

        A point's own cells are repeated at each carried node, so long ones count many times.
        """
        count, *carried = shape_of(self.region)
        if not count * prod(carried):
            return []
        sizes = _row_bytes([column[self.region[0]] for column in self.batch.columns])
        sizes += sum(_row_bytes([nodes]).max() for nodes in self.nodes)
        most = max(PART_BYTES, _COLUMN_BYTES * len(self.batch.columns))
        ends, groups, start = sizes.cumsum(), [], 0
        while start < count:
            room = ends[start] - sizes[start] + most // prod(carried)
            stop = min(int(ends.searchsorted(room, "right")), start + _GROUP_ROWS // prod(carried))
            if stop > start:
                groups.append((slice(start, stop), *(slice(0, size) for size in carried)))
            else:  # one point is too much already
                stop, rows = start + 1, min(max(most // int(sizes[start]), 1), _GROUP_ROWS)
                groups += [(slice(start, stop), *part) for part in in_order(carried, rows)]
            start = stop
        return groups

    def columns(self, own: list[pa.Array], group: Region) -> list[pa.Array]:
        """Every column of one group: the batch's `own`, the carried axes, and the results."""
        shape, first = shape_of(group), self.region[0].start + group[0].start

        def repeated(part: pa.Array, axis: int) -> pa.Array:
            if prod(shape) == shape[axis]:
                return part
            indices = np.arange(shape[axis]).repeat(prod(shape[axis + 1 :]))
            return part.take(np.tile(indices, prod(shape[:axis])))

        columns = [repeated(column.slice(first, shape[0]), 0) for column in own]
        columns += [repeated(x[group[axis]], axis) for axis, x in enumerate(self.nodes, 1)]
        return columns + [c for v in self.results.values() for c in _result_columns(v, group)]


def _row_bytes(columns: list[pa.Array]) -> Indices:
    """About the bytes of each row of some columns, and at least one."""
    sizes = np.ones(len(columns[0]), np.int64)
    for column in columns:
        if column.type in (pa.string(), pa.binary()):
            sizes += pc.binary_length(column).fill_null(0).to_numpy()
        elif pa.types.is_nested(column.type):
            sizes += _NESTED_GROWTH * column.nbytes // len(column)
        else:
            sizes += column.nbytes // len(column)
    return sizes


def result_names(interpolation: Interpolation) -> list[str]:
    """The columns that follow the table's own. A complex result takes two."""
    name_of = interpolation.grid.names.name_of
    names = [interpolation.unused(name_of(dim)) for dim in interpolation.carried]
    for name, dtype in interpolation.outputs.items():
        names += [f"{name}_real", f"{name}_imag"] if dtype.kind == "c" else [name]
    return names


def _result_columns(variable: xr.Variable, group: Region) -> list[pa.Array]:
    values = variable.values[group].ravel()
    if values.dtype.kind == "c":
        return [pa.array(values.real.copy()), pa.array(values.imag.copy())]
    if values.dtype.kind == "f":
        return [pa.array(values)]
    packing = Packing.of(variable)
    codes = values.astype(np.int8 if values.dtype.kind == "b" else packing.stored)
    return [pa.array(codes, mask=np.isnan(packing.unpacked(values)))]


FORMATS = (".csv", ".nc", ".npy", ".parquet")


class PointOutput:
    """The results of a query at a table of `points`, computed as they are written."""

    def __init__(self, query: Query, points: PointReader, run: Runner) -> None:
        names = {key: coordinate_name(points.coordinate_name(key)) for key in points.columns}
        self.interpolation = interpolation = Interpolation(query, names, points.names)
        self.points, self.run, self.threads = points, run, query.options.thread_count
        # Long rows fill memory by themselves. A batch is still held while the next is read in
        # parts and joined, and Arrow keeps what it has freed for a while.
        row_bytes, room = points.table.row_bytes, max(query.options.memory_bytes // 6, PART_BYTES)
        self.batch_size = min(interpolation.batch_size(row_bytes), max(room // row_bytes, 1))
        self.names = [*points.names, *result_names(interpolation)]
        self.carried_shape = list(interpolation.carried.values())

    def write(self, destination: Destination | None, verbatim: bool, command: str) -> None:
        """Write to a file in the format of its suffix, or as text to standard output."""
        if destination is None:
            self._text(sys.stdout.buffer, verbatim, None)
            sys.stdout.buffer.flush()
            return
        if destination.format == ".csv":
            with destination.writing() as path, path.open("wb") as file:
                self._text(file, verbatim, destination)
            return
        if destination.format == ".npy":
            only_output(list(self.interpolation.outputs))
        # The other formats must know their length and their types before the first row.
        types = ColumnTypes(self.points, self.batch_size, typed=destination.format != ".npy")
        self.interpolation.settle_types(self._numbers())
        each = sum(dtype.itemsize for dtype in self.interpolation.outputs.values())
        rows = types.count * prod(self.carried_shape)
        destination.require_room(rows if destination.format == ".parquet" else rows * each)
        with destination.writing() as path:
            if destination.format == ".nc":
                self._netcdf(path, types, command)
            elif destination.format == ".npy":
                self._npy(path, types.count)
            else:
                self._parquet(path, types)

    def _batches(self) -> Iterator[Batch]:
        return self.points.batches(self.batch_size, self.threads)

    def _numbers(self) -> Iterator[dict[str, np.ndarray]]:
        return (batch.numbers for batch in self._batches())

    def _rows(self, count: int | None) -> Iterator[OutputRows]:
        """The results of all `count` points, as many rows at a time as memory allows."""
        # Whole axes, as the form in which a date is written depends on the others beside it.
        axes = [column_of(self.interpolation.carried_nodes(d)) for d in self.interpolation.carried]
        with progress(count and count * prod(self.carried_shape), " rows") as advance:
            for batch in self._batches():
                for region in self.interpolation.row_regions(len(batch)):
                    nodes = [x[span] for x, span in zip(axes, region[1:], strict=True)]
                    yield OutputRows(batch, region, self._results(batch, region), nodes)
                    advance(prod(shape_of(region)))

    def _results(self, batch: Batch, region: Region) -> dict[str, xr.Variable]:
        interpolation, (points, *carried) = self.interpolation, region
        spans = zip(interpolation.carried, carried, self.carried_shape, strict=True)
        within = {dim: span for dim, span, size in spans if span != slice(0, size)}
        with self.points.naming_rows(moved(points, batch.start)):
            plan = interpolation.plan({key: x[points] for key, x in batch.numbers.items()}, within)
            arrays = plan.arrays(self.run)
        dims = [interpolation.point_dim, *interpolation.carried]
        shape = dict(zip(dims, shape_of(region), strict=True))
        return {
            name: plan.outputs[name].copy(data=arrays[name]).set_dims(shape).transpose(*dims)
            for name in interpolation.outputs
        }

    def _text(self, file: IO[bytes], verbatim: bool, destination: Destination | None) -> None:
        for number, rows in enumerate(self._rows(None)):
            batch, groups = rows.batch, rows.groups()
            if not number:  # not before now, so that an early fault leaves no half table
                cells = len(batch) * prod(self.carried_shape) * len(self.names)
                if destination:
                    destination.require_room(2 * cells)  # a digit and a comma, at the least
                write_header(file, self.names, verbatim)
            texts = [k for k in batch.plain if pa.types.is_string(batch.columns[k].type)]
            ready = [k for k in texts if not batch.columns[k].null_count]
            lines = partial(lines_of, ready=ready, verbatim=verbatim)
            for some in ranges(len(groups), 2 * self.threads):
                tables = [rows.columns(batch.columns, group) for group in groups[some]]
                file.writelines(in_threads(lines, tables, self.threads))

    def _parquet(self, path: Path, types: ColumnTypes) -> None:
        from pyarrow import parquet

        with ExitStack() as stack:
            writer, columns, current = None, [], None
            for rows in self._rows(types.count):
                if rows.batch is not current:
                    current, columns = rows.batch, types.typed(rows.batch)
                empty = tuple(slice(0, 0) for _ in rows.region)
                for group in rows.groups() or [empty]:
                    table = pa.table(rows.columns(columns, group), self.names)
                    writer = writer or stack.enter_context(
                        parquet.ParquetWriter(path, table.schema)
                    )
                    writer.write_table(table)

    def _npy(self, path: Path, count: int) -> None:
        with path.open("wb") as file:
            writer = None
            for rows in self._rows(count):
                ((name, variable),), (points, *carried) = rows.results.items(), rows.region
                if writer is None:
                    tell_fill(name, variable)
                    writer = NpyWriter(file, (count, *self.carried_shape), variable.dtype)
                writer.write((moved(points, rows.batch.start), *carried), variable.values)

    def _netcdf(self, path: Path, types: ColumnTypes, command: str) -> None:
        dim, writer = self.interpolation.point_dim, None
        total = types.count * prod(self.carried_shape) * len(self.interpolation.outputs)
        with ExitStack() as stack, progress(total, " values") as advance:
            for batch in self._batches():
                with self.points.naming_rows(slice(batch.start, batch.start + len(batch))):
                    plan = self.interpolation.file_plan(batch.numbers)
                    self._add_columns(plan.dataset, types.typed(batch))
                    if writer is None:
                        add_history(plan.dataset, command)
                        writer = NetcdfWriter(path, plan.dataset, False, {dim: types.count})
                        stack.enter_context(writer)
                    for name, region, values in chain(copies(plan), plan.values(self.run)):
                        if dim in plan.dataset.variables[name].dims:
                            region = (*region[:-1], moved(region[-1], batch.start))
                        elif batch.start:
                            continue  # it is the same for all points, and has been written
                        writer.write(name, region, values)
                        advance(values.size if name in self.interpolation.outputs else 0)

    def _add_columns(self, dataset: xr.Dataset, columns: list[pa.Array]) -> None:
        """Add those of the table's columns that are no coordinates."""
        for index, column in enumerate(columns):
            if index not in self.points.columns.values():
                name = legal_name(self.points.names[index])
                while name in dataset.variables or name in dataset.dims:
                    name += "_column"
                if not pa.types.is_floating(column.type) and not pa.types.is_integer(column.type):
                    column = pc.fill_null(text_of(column), "")
                values = column.to_numpy(zero_copy_only=False)
                attrs = self.points.table.attributes(index)
                dataset[name] = xr.Variable(self.interpolation.point_dim, values, attrs)
