"""Points in a Parquet file."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from gridspline_cli.errors import DataError
from gridspline_cli.files.tables.table import Table, rebatched


class ParquetTable(Table):
    """A Parquet file, with its columns' own types."""

    def __init__(self, path: Path) -> None:
        from pyarrow import parquet

        self.where = str(path)
        try:
            self._file = parquet.ParquetFile(path, pre_buffer=False)
        except pa.ArrowException as error:
            raise DataError(f"{path} is damaged or cut off ({error})") from error
        self.names = self._file.schema_arrow.names
        self.width = len(self._file.schema_arrow)
        self.row_bytes = 24 * self.width

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        tables = (pa.Table.from_batches([batch]) for batch in self._file.iter_batches())
        for columns in rebatched(tables, rows, self._file.schema_arrow):
            yield [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
