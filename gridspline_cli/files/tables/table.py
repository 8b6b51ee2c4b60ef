"""What the commands need of a table of points, whatever its format."""

from collections.abc import Iterator

import pyarrow as pa

from gridspline_cli.errors import DataError, GridsplineError


class Table:
    """Columns that can be read in batches, more than once."""

    #: What messages call it.
    where: str
    #: The columns' names, or None if they have none.
    names: list[str] | None
    width: int
    #: About the bytes of one row in memory.
    row_bytes: int
    #: Of a text table: what separates its cells, which are all text.
    delimiter: str | None = None
    #: Whose fault a cell is that cannot be read.
    fault: type[GridsplineError] = DataError

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        """The columns of up to `rows` rows at a time. With no rows, there is one empty batch."""
        raise NotImplementedError

    def cell(self, row: int, column: str) -> str:
        """Where a cell is, for a message. Rows are counted from 0."""
        return f"{self.where}, row {row + 1}, column {column}"

    def attributes(self, column: int) -> dict[str, object]:
        """What the file says about a column."""
        return {}


def rebatched(tables: Iterator[pa.Table], rows: int, schema: pa.Schema) -> Iterator[list[pa.Array]]:
    """Tables of any sizes as batches of `rows` rows, then one of the rest."""
    held, is_first = schema.empty_table(), True
    for table in tables:
        held = pa.concat_tables([held, table])
        while len(held) >= rows:
            batch, held, is_first = held.slice(0, rows), held.slice(rows), False
            yield [column.combine_chunks() for column in batch.columns]
    if len(held) or is_first:
        columns, held = [column.combine_chunks() for column in held.columns], None
        yield columns
