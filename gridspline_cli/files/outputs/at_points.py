"""Evaluating a field at a table of points, and streaming the results to each format."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import xarray as xr

from gridspline_cli.engine.threads import in_threads, ranges, thread_count
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.execution.plan import Runner
from gridspline_cli.fields.execution.tiling import moved, shape_of
from gridspline_cli.fields.interpolation.planner import Interpolation
from gridspline_cli.fields.variables.result_metadata import add_history
from gridspline_cli.files.formats.csv_writer import lines_of, write_header
from gridspline_cli.files.formats.netcdf_writer import NetcdfWriter, legal_name
from gridspline_cli.files.formats.npy_writer import NpyWriter
from gridspline_cli.files.outputs import point_rows
from gridspline_cli.files.outputs.column_types import ColumnTypes
from gridspline_cli.files.outputs.destination import Destination
from gridspline_cli.files.outputs.on_grid import copies, only_output, tell_fill
from gridspline_cli.files.outputs.progress import progress
from gridspline_cli.files.tables.points import Batch, PointReader

FORMATS = (".csv", ".nc", ".npy", ".parquet")
_LEAST_ROWS = 64


class PointOutput:
    """The results at `points`, computed as they are written."""

    def __init__(self, grid: Grid, points: PointReader, run: Runner) -> None:
        names = {key: legal_name(points.names[index]) for key, index in points.columns.items()}
        interpolation = Interpolation(grid, points.coordinates, names, points.names)
        self.interpolation, self.points, self.run = interpolation, points, run
        options = interpolation.grid.options
        self.threads = thread_count(options.threads)
        each = interpolation.point_bytes + 2 * points.table.row_bytes
        self.rows = max(options.memory_bytes // each, _LEAST_ROWS)
        self.names = [*points.names, *point_rows.result_names(interpolation)]
        self.shape = [interpolation.dataset.sizes[dim] for dim in interpolation.carried]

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
        survey = ColumnTypes(self.points, self.rows, typed=destination.format != ".npy")
        each = sum(dtype.itemsize for dtype in self.interpolation.outputs.values())
        destination.require_room(
            survey.count * prod(self.shape) * (1 if destination.format == ".parquet" else each)
        )
        with destination.writing() as path:
            if destination.format == ".nc":
                self._netcdf(path, survey, command)
            else:
                (self._npy if destination.format == ".npy" else self._parquet)(path, survey)

    def _batches(self) -> Iterator[tuple[Batch, bool]]:
        """Each batch, and whether others may come with it."""
        for batch in self.points.batches(self.rows, self.threads):
            with self.points.naming_rows(batch.start):
                for key, c in self.points.coordinates.items():
                    if c.axis.outside == "error":
                        c.place(batch.numbers[key])
            yield batch, bool(batch.start) or len(batch) >= min(self.rows, 1 << 16)

    def _slabs(self, count: int | None) -> Iterator[tuple[Batch, point_rows.Slab]]:
        with progress(count and count * prod(self.shape), " rows") as advance:
            for batch, is_part in self._batches():
                for slab in point_rows.slabs(self.interpolation, batch, self.run, is_part):
                    yield batch, slab
                    advance(prod(shape_of(slab.region)))

    def _text(self, file: IO[bytes], verbatim: bool, destination: Destination | None) -> None:
        for number, (batch, slab) in enumerate(self._slabs(None)):
            if not number:  # not before now, so that an early fault leaves no half table
                if destination:
                    destination.require_room(len(batch) * prod(self.shape) * 2 * len(self.names))
                write_header(file, self.names, verbatim)
            texts = [k for k in batch.plain if pa.types.is_string(batch.columns[k].type)]
            ready = [k for k in texts if not batch.columns[k].null_count]
            lines, groups = (
                partial(lines_of, ready=ready, verbatim=verbatim),
                point_rows.row_groups(slab),
            )
            for turn in ranges(len(groups), 2 * self.threads):
                tables = [point_rows.rows_of(batch.columns, slab, group) for group in groups[turn]]
                file.writelines(in_threads(lines, tables, self.threads))

    def _parquet(self, path: Path, survey: ColumnTypes) -> None:
        from pyarrow import parquet

        with ExitStack() as stack:
            writer, columns, current = None, [], None
            for batch, slab in self._slabs(survey.count):
                if batch is not current:
                    current, columns = batch, survey.typed(batch)
                empty = tuple(slice(0, 0) for _ in slab.region)
                for group in point_rows.row_groups(slab) or [empty]:
                    table = pa.table(point_rows.rows_of(columns, slab, group), self.names)
                    writer = writer or stack.enter_context(
                        parquet.ParquetWriter(path, table.schema)
                    )
                    writer.write_table(table)

    def _npy(self, path: Path, survey: ColumnTypes) -> None:
        with path.open("wb") as file:
            writer = None
            for batch, slab in self._slabs(survey.count):
                ((name, variable),), (rows, *carried) = slab.results.items(), slab.region
                if writer is None:
                    tell_fill(name, variable)
                    writer = NpyWriter(file, (survey.count, *self.shape), variable.dtype)
                writer.write((moved(rows, batch.start), *carried), variable.values)

    def _netcdf(self, path: Path, survey: ColumnTypes, command: str) -> None:
        dim, writer = self.interpolation.point_dim, None
        total = survey.count * prod(self.shape) * len(self.interpolation.outputs)
        with ExitStack() as stack, progress(total, " values") as advance:
            for batch, is_part in self._batches():
                plan = self.interpolation.plan(batch.numbers, is_part=is_part)
                plan.dataset = self._with_columns(plan.dataset, survey.typed(batch))
                if writer is None:
                    add_history(plan.dataset, command)
                    writer = NetcdfWriter(path, plan.dataset, False, {dim: survey.count})
                    stack.enter_context(writer)
                for stream in (copies(plan), plan.values(self.run)):
                    for name, region, values in stream:
                        if dim in plan.dataset.variables[name].dims:
                            writer.write(
                                name, (*region[:-1], moved(region[-1], batch.start)), values
                            )
                            advance(values.size * (name in plan.outputs))
                        elif not batch.start:
                            writer.write(name, region, values)

    def _with_columns(self, dataset: xr.Dataset, columns: list[pa.Array]) -> xr.Dataset:
        """Add the table's other columns."""
        for index, column in enumerate(columns):
            if index not in self.points.columns.values():
                name = legal_name(self.points.names[index])
                while name in dataset.variables or name in dataset.dims:
                    name += "_column"
                if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
                    values = column.to_numpy(zero_copy_only=False)
                else:
                    values = np.array(
                        ["" if x is None else str(x) for x in column.to_pylist()], object
                    )
                attrs = self.points.table.attributes(index)
                dataset[name] = xr.Variable(self.interpolation.point_dim, values, attrs)
        return dataset
