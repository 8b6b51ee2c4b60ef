"""Tables as comma-separated UTF-8, formatted by pyarrow.

`lines_of` turns a batch of columns into bytes. It releases the GIL, so several threads can each
format a batch.
"""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

#: How a cell begins that a spreadsheet would run.
_FORMULA = r"^[=+\-@\t\r]"
#: A sign before a number or an angle makes no formula.
_SIGNED = r"^[-+]([0-9]*\.?[0-9]*([eEdD][-+]?[0-9]+)?( ?°)?|(?i:inf|infinity|nan(\(\w*\))?))$"


def text_of(column: pa.Array) -> pa.Array:
    """A column of any type as text, which is empty for a gap.

    A duration gets its unit, bytes that are no text become hexadecimal, and lists and records are
    written as Python shows them.
    """
    kind = column.type
    if pa.types.is_duration(kind):
        counts = pc.cast(pc.cast(column, pa.int64()), pa.string())
        column = pc.binary_join_element_wise(counts, kind.unit, "")
    elif (
        pa.types.is_binary(kind) or pa.types.is_fixed_size_binary(kind) or pa.types.is_nested(kind)
    ):
        column = pa.array(map(_shown, column.to_pylist()), pa.string())
    elif pa.types.is_timestamp(kind) and (kind.tz or "").startswith(("+", "-")):
        # Older pyarrow writes only zones that have a name.
        offset = pa.scalar(datetime.strptime(kind.tz, "%z").utcoffset(), pa.duration(kind.unit))
        local = pc.cast(pc.add(column.cast(pa.timestamp(kind.unit)), offset), pa.string())
        column = pc.binary_join_element_wise(local, kind.tz.replace(":", ""), "")
    return pc.fill_null(pc.cast(column, pa.string()), "")


def _shown(value: object) -> str | None:
    if not isinstance(value, bytes):
        return None if value is None else str(value)
    text = value.decode(errors="surrogateescape")
    return text if "".join(text.split()).isprintable() else value.hex()


def cells_of(column: pa.Array, verbatim: bool) -> pa.Array:
    """A column as the cells that are written, quoted where they need it.

    Numbers take the fewest digits that read back. Unless `verbatim`, text that a spreadsheet would
    run as a formula gets an apostrophe before it.
    """
    if pa.types.is_floating(column.type):
        column = pc.cast(column, pa.float32()) if column.type == pa.float16() else column
        text, holes = pc.cast(column, pa.string()), pc.is_null(column, nan_is_null=True)
        return pc.if_else(holes, "NaN", text) if pc.any(holes).as_py() else text
    if pa.types.is_integer(column.type):
        return pc.fill_null(pc.cast(column, pa.string()), "NaN")
    text = text_of(column)
    if not verbatim and pc.any(risky := pc.match_substring_regex(text, _FORMULA)).as_py():
        risky = pc.and_not(risky, pc.match_substring_regex(text, _SIGNED))
        text = pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
    if pc.any(special := pc.match_substring_regex(text, r'[",\r\n]')).as_py():
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(special, quoted, text)
    return text


def lines_of(columns: Sequence[pa.Array], ready: Collection[int], verbatim: bool) -> pa.Buffer:
    """Rows as bytes. The `ready` columns are text that needs no quotes and no guard."""
    cells = [c if k in ready else cells_of(c, verbatim) for k, c in enumerate(columns)]
    cells[-1] = pc.binary_join_element_wise(cells[-1], "\n", "")
    lines = pc.binary_join_element_wise(*cells, ",")
    # The lines lie end to end in the array's own buffer, so they need no joining.
    _, offsets, data = lines.buffers()
    return data[: int(np.frombuffer(offsets, np.int32)[len(lines)])]


def write_header(file: IO[bytes], names: Sequence[str], verbatim: bool) -> None:
    """Write the line of the columns' names."""
    file.write(lines_of([pa.array([name], pa.string()) for name in names], (), verbatim))
