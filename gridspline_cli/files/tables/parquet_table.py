"""Points in a Parquet file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow as pa

from gridspline_cli.errors import DataError
from gridspline_cli.files.tables.table import CELL_BYTES, Table, rebatched

#: The keys of a column's metadata that are taken for attributes, and those attributes.
_ATTRIBUTES = {
    b"unit": "units",
    b"units": "units",
    b"calendar": "calendar",
    b"long_name": "long_name",
}


class ParquetTable(Table):
    """A Parquet file. Columns keep their types, but each in its plainest layout in memory."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        from pyarrow import parquet

        self.where = str(path)
        with self._reporting_damage():
            # Spark's INT96 times would be read as nanoseconds, which wrap outside 1677 to 2262.
            self._file = stack.enter_context(
                parquet.ParquetFile(path, pre_buffer=False, coerce_int96_timestamp_unit="us")
            )
            self._schema = pa.schema(map(_plain_field, self._file.schema_arrow))
        self.names, self.width = self._schema.names, len(self._schema)
        if not self.width:
            raise DataError(f"{path} is empty: it has no columns")
        self.row_bytes = CELL_BYTES * self.width

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        return rebatched(self._tables(), rows, self._schema)

    def attributes(self, column: int) -> dict[str, object]:
        metadata = self._schema.field(column).metadata or {}
        return {
            name: metadata[key].decode(errors="replace")
            for key, name in _ATTRIBUTES.items()
            if key in metadata
        }

    def _tables(self) -> Iterator[pa.Table]:
        with self._reporting_damage():
            for batch in self._file.iter_batches():
                pairs = zip(batch.columns, self._schema.types, strict=True)
                yield pa.table([column.cast(kind) for column, kind in pairs], schema=self._schema)

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except PermissionError:
            raise
        except (pa.ArrowException, OSError) as error:
            reason = " ".join(str(error).split())
            raise DataError(f"{self.where} is damaged or cut off ({reason})") from error


def _plain_field(field: pa.Field) -> pa.Field:
    """A field without dictionaries, views or 64-bit offsets, which many kernels do not take."""
    kind, types = field.type, pa.types
    if types.is_dictionary(kind):
        return _plain_field(field.with_type(kind.value_type))
    if isinstance(kind, pa.BaseExtensionType):
        return _plain_field(field.with_type(kind.storage_type))
    if types.is_string_view(kind) or types.is_large_string(kind):
        kind = pa.string()
    elif types.is_binary_view(kind) or types.is_large_binary(kind):
        kind = pa.binary()
    elif types.is_list(kind) or types.is_large_list(kind):
        kind = pa.list_(_plain_field(kind.value_field))
    elif types.is_fixed_size_list(kind):
        kind = pa.list_(_plain_field(kind.value_field), kind.list_size)
    elif types.is_struct(kind):
        kind = pa.struct(list(map(_plain_field, kind)))
    elif types.is_map(kind):
        kind = pa.map_(_plain_field(kind.key_field), _plain_field(kind.item_field))
    return field.with_type(kind)
