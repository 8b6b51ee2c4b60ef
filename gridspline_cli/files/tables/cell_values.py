"""A column's cells as numbers: by pyarrow where they are plain, and else a value at a time."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.engine.arrays import Array, Mask
from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.axes.reader import CoordinateReader

_COMMA = r"^([NSEWnsew ]*[-+\x{2212}]?[0-9]*),([0-9]+(?:[eE][-+]?[0-9]+)?[ °]*[NSEWnsew]?)$"
_GROUPED = r"^[-+]?[1-9][0-9]{0,2}%s[0-9]{3}$"


def plain_numbers(column: pa.Array) -> Array | None:
    """The values of a column that holds nothing but numbers."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column.to_numpy(zero_copy_only=False)
    return _cast(column, pa.float64())


def read_column(reader: CoordinateReader, column: pa.Array) -> Array:
    """Any column, as `CoordinateReader.read` reads it."""
    if pa.types.is_temporal(column.type) and not pa.types.is_time(column.type):
        return reader.read(column.to_numpy(zero_copy_only=False))
    column = _text(column)
    present = pc.if_else(pc.equal(column, ""), None, column)
    # Often only gaps, or dates in plain ISO, stand in the way of pyarrow's speed.
    typed = _cast(present, pa.float64())
    if typed is None and reader.coordinate.time_units:
        typed = _cast(pc.utf8_rtrim(present, "Z"), pa.timestamp("us"))
    if typed is not None:
        return reader.read(typed)
    coded = column.dictionary_encode()
    inverse = coded.indices.to_numpy()
    try:
        return reader.read(np.array(coded.dictionary.to_pylist(), object))[inverse]
    except UnreadableValue as error:
        raise UnreadableValue(str(error), int((inverse == error.index).argmax())) from None


def moments(days: pa.Array, times: pa.Array) -> pa.Array | None:
    """A column of dates joined to one of times of day, unless `times` holds something else."""
    days, times = pc.replace_substring_regex(_text(days), r" 00:00:00\.?0*$", ""), _text(times)
    if not _matches(times, r"^([0-9]{1,2}:[0-9]{2}.*|[0-9]{1,4}|)$").all():
        return None
    if _matches(times, r"^[0-9]{3,4}$").any():  # HHMM, whose leading zeros a spreadsheet drops
        times = pc.if_else(pc.equal(times, ""), "", pc.utf8_lpad(times, 4, "0"))
    is_gap = pc.or_(pc.equal(days, ""), pc.equal(times, ""))
    return pc.if_else(is_gap, "", pc.binary_join_element_wise(days, times, " "))


def doubtful_marks(columns: Mapping[int, pa.Array], delimiter: str) -> dict[int, Mask]:
    """If some column has decimal commas, the cells of each whose mark may group thousands."""
    commas = {index: _matches(column, _COMMA) for index, column in columns.items()}
    if not (with_commas := [index for index, found in commas.items() if found.any()]):
        return {}
    has_points = any(_matches(c, r"^[-+]?[0-9]*\.[0-9]").any() for c in columns.values())
    doubtful = {}
    for index, column in columns.items():
        grouped = _matches(column, _GROUPED % ",")
        no_other_sign = with_commas == [index] and (grouped == commas[index]).all()
        is_unsure = has_points or (no_other_sign and delimiter != ";")
        doubtful[index] = _matches(column, _GROUPED % r"\.") | (grouped & is_unsure)
    return doubtful


def with_decimal_points(column: pa.Array, is_coordinate: bool) -> pa.Array:
    """Decimal commas as points, in a coordinate or in a column of nothing but numbers."""
    if is_coordinate or _matches(column, rf"{_COMMA}|^[-+]?[0-9]*$").all():
        return pc.replace_substring_regex(column, _COMMA, r"\1.\2")
    return column


def _text(column: pa.Array) -> pa.Array:
    return pc.fill_null(pc.cast(column, pa.string()), "")


def _cast(column: pa.Array, kind: pa.DataType) -> Array | None:
    try:
        return pc.cast(column, kind).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _matches(column: pa.Array, pattern: str) -> Mask:
    return pc.match_substring_regex(column, pattern).to_numpy(zero_copy_only=False)
