"""Opening a table of points with the reader that its content calls for."""

from contextlib import ExitStack
from pathlib import Path

from gridspline_cli.errors import CallError, DataError
from gridspline_cli.files.formats.detect import format_of
from gridspline_cli.files.formats.text_encoding import STDIN
from gridspline_cli.files.tables.csv_table import CsvTable
from gridspline_cli.files.tables.npy_table import NpyTable
from gridspline_cli.files.tables.parquet_table import ParquetTable
from gridspline_cli.files.tables.table import ColumnHints, Table
from gridspline_cli.files.tables.variable_table import VariableTable


def open_table(path: Path, stack: ExitStack, encoding: str | None, hints: ColumnHints) -> Table:
    """A table of points, in the format that its content shows."""
    kind = "other" if path == STDIN else format_of(path)
    if kind == "other" and path.suffix.lower() in (".nc", ".npy", ".parquet"):
        raise DataError(
            f"{path} is not the {path.suffix} file that its name says; it may be damaged"
        )
    if kind == "other":
        return CsvTable(path, stack, encoding, hints)
    if encoding:
        raise CallError(f"--encoding is for text, which {path} is not; leave it out")
    if kind == "zarr":
        raise CallError("points cannot be read from Zarr; use text, NPY, NetCDF or Parquet")
    if kind in ("netcdf", "npz"):
        return VariableTable(path, kind == "netcdf", hints.is_axis)
    return NpyTable(path) if kind == "npy" else ParquetTable(path)
