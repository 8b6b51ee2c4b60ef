"""Points in a Parquet file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.errors import DataError
from gridspline_cli.files.tables.table import CELL_BYTES, PART_BYTES, Table, rebatched

#: The rows that are decoded at once: pyarrow's default, and fewer where some may be very long.
_PART_ROWS, _CAUTIOUS_ROWS = 1 << 16, 1 << 8
#: A row group with no more text than this cannot hold a part that is too large.
_HARMLESS_BYTES = 16 * PART_BYTES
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
            # Without a buffer_size, each column of a row group would be read whole.
            opened = partial(
                parquet.ParquetFile,
                path,
                pre_buffer=False,
                buffer_size=1 << 16,
                coerce_int96_timestamp_unit="us",
            )
            self._file = stack.enter_context(opened())
            metadata = self._file.metadata
            texts = [x.path for x in metadata.schema if x.physical_type == "BYTE_ARRAY"]
            #: The same file, which gives its texts as dictionaries and indices.
            self._coded = stack.enter_context(opened(metadata=metadata, read_dictionary=texts))
            self._schema = pa.schema(map(_plain_field, self._file.schema_arrow))
        self.names, self.width = self._schema.names, len(self._schema)
        if not self.width:
            raise DataError(f"{path} is empty: it has no columns")
        self.row_bytes = CELL_BYTES * self.width

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        return rebatched(self._tables(), rows, self.row_bytes, self._schema)

    def attributes(self, column: int) -> dict[str, object]:
        metadata = self._schema.field(column).metadata or {}
        return {
            name: metadata[key].decode(errors="replace")
            for key, name in _ATTRIBUTES.items()
            if key in metadata
        }

    def _tables(self) -> Iterator[pa.Table]:
        with self._reporting_damage():
            for group in range(self._file.num_row_groups):
                for batch in self._file.iter_batches(self._part_rows(group), [group]):
                    pairs = zip(batch.columns, self._schema.types, strict=True)
                    yield pa.table([x.cast(kind) for x, kind in pairs], schema=self._schema)

    def _part_rows(self, group: int) -> int:
        """How many rows of a row group can be decoded at once.

        The file states the size of its cells only as they are encoded, and there a text that is
        repeated counts once. So each cell is taken to be the longest of its dictionary.
        """
        layout = self._file.metadata.row_group(group)
        size, stored_text, is_size_hidden = 0, 0, False
        for index in range(layout.num_columns):
            chunk = layout.column(index)
            each = max(self._file.schema.column(index).length, 8)
            if chunk.physical_type == "BYTE_ARRAY":
                stored_text += chunk.total_uncompressed_size
                if any("DICTIONARY" in encoding for encoding in chunk.encodings):
                    first = self._coded.iter_batches(1, [group], [chunk.path_in_schema])
                    longest = sum(_longest_entry(x) for b in islice(first, 1) for x in b.columns)
                    each, is_size_hidden = each + longest, is_size_hidden or not longest
                # In this encoding a text may repeat the one before it.
                is_size_hidden |= "DELTA_BYTE_ARRAY" in chunk.encodings
            size += each * chunk.num_values
        # The long texts of a large group may all lie together.
        most = _CAUTIOUS_ROWS if is_size_hidden or stored_text > _HARMLESS_BYTES else _PART_ROWS
        fitting = 4 * PART_BYTES * layout.num_rows // max(size + stored_text, 1)
        return int(max(min(fitting, most), 1))

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except PermissionError:
            raise
        except (pa.ArrowException, OSError) as error:
            reason = " ".join(str(error).split())
            raise DataError(f"{self.where} is damaged or cut off ({reason})") from error


def _longest_entry(column: pa.Array) -> int:
    """The bytes of the longest text in a column's dictionary, or 0 if pyarrow gave none."""
    if pa.types.is_struct(column.type):
        return max(map(_longest_entry, column.flatten()), default=0)
    if isinstance(column, pa.ListArray | pa.LargeListArray):
        return _longest_entry(column.values)
    if not pa.types.is_dictionary(column.type):
        return 0
    return pc.max(pc.binary_length(column.dictionary.cast(pa.large_binary()))).as_py() or 0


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
