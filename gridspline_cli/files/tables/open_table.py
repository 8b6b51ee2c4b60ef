"""Opening a table of points with the reader that its content calls for."""

from contextlib import ExitStack
from pathlib import Path

from gridspline_cli.errors import CallError, DataError
from gridspline_cli.files.formats.detect import format_of
from gridspline_cli.files.formats.text_encoding import STDIN, open_text
from gridspline_cli.files.tables.csv_table import CsvTable
from gridspline_cli.files.tables.geojson_table import GeojsonTable
from gridspline_cli.files.tables.npy_table import NpyTable
from gridspline_cli.files.tables.parquet_table import ParquetTable
from gridspline_cli.files.tables.table import ColumnHints, Table
from gridspline_cli.files.tables.variable_table import VariableTable
from gridspline_cli.files.tables.xlsx_table import open_workbook

_FIELD_FORMATS = {
    "zarr": "Zarr",
    "grib": "GRIB",
    "geotiff": "GeoTIFF",
    "netcdf_zip": "a zip archive",
}


def open_table(path: Path, stack: ExitStack, encoding: str | None, hints: ColumnHints) -> Table:
    """The table in a file, or on standard input. It can be read until `stack` is closed."""
    kind = "other" if path == STDIN else format_of(path)
    if kind == "other" and path.suffix.lower() in (".nc", ".npy", ".parquet"):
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
