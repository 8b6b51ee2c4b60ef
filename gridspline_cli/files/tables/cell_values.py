"""From a column of pyarrow to the NumPy values that a `CoordinateReader` takes.

pyarrow parses plain numbers and ISO dates a hundred times faster than Python does, so it is tried
first. It accepts only spellings that the reader would, and gives them the same values, so it does
not matter to a cell which of the two its neighbours have made necessary.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.engine.arrays import Array, Indices, Mask
from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.files.formats.csv_writer import text_of

#: A cast that fails still visits every cell, and slowly, so this many are tried first.
_TRIAL_CELLS = 64


@dataclass(frozen=True)
class CellValues:
    """The values of some cells: numbers, datetime64s, timedelta64s, or else the distinct texts."""

    values: Array
    #: Each cell's index into `values`, or -1 for a gap. None if the cells are `values` itself.
    indices: Indices | None = None

    @property
    def are_texts(self) -> bool:
        """Whether the cells are left for the reader to parse."""
        return self.values.dtype.kind == "O"

    def read(self, reader: CoordinateReader) -> Array:
        """A number for each cell. An `UnreadableValue` has the index of a cell."""
        try:
            numbers = reader.read(self.values)
        except UnreadableValue as error:
            if self.indices is None:
                raise
            raise UnreadableValue(str(error), int((self.indices == error.index).argmax())) from None
        if self.indices is not None:
            return np.append(numbers, np.nan)[self.indices]
        # Integers become floats in every batch, since any later one may have a gap.
        return numbers if numbers.dtype.kind == "f" else numbers.astype(np.float64)


def cell_values(column: pa.Array, c: Coordinate) -> CellValues:
    """The values in a column of any type, which holds the coordinate `c`."""
    kind = column.type
    if not c.labels:
        if pa.types.is_integer(kind) and column.null_count:  # floats would lose digits
            is_valid = column.is_valid().to_numpy(zero_copy_only=False)
            indices = np.where(is_valid, is_valid.cumsum() - 1, -1)
            return CellValues(column.drop_null().to_numpy(), indices)
        is_number = pa.types.is_floating(kind) or pa.types.is_integer(kind)
        if is_number or (pa.types.is_temporal(kind) and not pa.types.is_time(kind)):
            return CellValues(column.to_numpy(zero_copy_only=False))
    texts = text_of(column)
    if not c.labels and (parsed := _parsed(texts, bool(c.time_units))) is not None:
        return CellValues(parsed)
    coded = texts.dictionary_encode()
    return CellValues(np.array(coded.dictionary.to_pylist(), object), coded.indices.to_numpy())


def matches(texts: pa.Array, pattern: str) -> Mask:
    """Which of some texts contain a regular expression."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def _parsed(texts: pa.Array, may_be_dates: bool) -> Array | None:
    """The values, if all texts but the empty ones are plain numbers, or all are ISO dates."""
    if pc.min(pc.binary_length(texts)).as_py() == 0:
        texts = pc.if_else(pc.equal(texts, ""), None, texts)
    numbers = _cast(texts, pa.float64())
    if numbers is None and may_be_dates:
        return _cast(pc.utf8_rtrim(texts, "Z"), pa.timestamp("us"))
    return numbers


def _cast(texts: pa.Array, kind: pa.DataType) -> Array | None:
    try:
        pc.cast(texts[:_TRIAL_CELLS], kind)
        return pc.cast(texts, kind).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
