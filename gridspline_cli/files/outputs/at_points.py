"""Evaluating a field at a table of points, and streaming the results to each format."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.fields.execution.plan import Runner
from gridspline_cli.fields.execution.tiling import moved, shape_of
from gridspline_cli.fields.interpolation.planner import Interpolation
from gridspline_cli.fields.queries.query import Query
from gridspline_cli.fields.variables.result_metadata import add_history
from gridspline_cli.files.formats.csv_writer import lines_of, text_of, write_header
from gridspline_cli.files.formats.netcdf_types import coordinate_name, legal_name
from gridspline_cli.files.formats.netcdf_writer import NetcdfWriter
from gridspline_cli.files.formats.npy_writer import NpyWriter
from gridspline_cli.files.outputs.column_types import ColumnTypes
from gridspline_cli.files.outputs.destination import Destination
from gridspline_cli.files.outputs.on_grid import copies, only_output, tell_fill
from gridspline_cli.files.outputs.point_rows import OutputRows, RowMaker, result_names
from gridspline_cli.files.outputs.progress import progress
from gridspline_cli.files.tables.points import Batch, PointReader

FORMATS = (".csv", ".nc", ".npy", ".parquet")


class PointOutput:
    """The results of a query at a table of `points`, computed as they are written."""

    def __init__(self, query: Query, points: PointReader, run: Runner) -> None:
        names = {key: coordinate_name(points.coordinate_name(key)) for key in points.columns}
        self.interpolation = interpolation = Interpolation(query, names, points.names)
        self.points, self.run, self.threads = points, run, query.options.thread_count
        self.batch_size = interpolation.batch_size(points.table.row_bytes)
        self.names = [*points.names, *result_names(interpolation)]
        self.carried_shape = [interpolation.dataset.sizes[dim] for dim in interpolation.carried]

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
        maker = RowMaker(self.interpolation, self.points, self.run)
        with progress(count and count * prod(self.carried_shape), " rows") as advance:
            for batch in self._batches():
                for rows in maker.rows(batch):
                    yield rows
                    advance(prod(shape_of(rows.region)))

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
            for turn in ranges(len(groups), 2 * self.threads):
                tables = [rows.columns(batch.columns, group) for group in groups[turn]]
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
                with self.points.naming_rows(batch.start):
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
