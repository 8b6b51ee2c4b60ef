"""Tables as comma-separated UTF-8, formatted by pyarrow on several threads."""

from collections.abc import Collection, Sequence
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = r"^[=+\-@\t\r]"
#: A sign before a number or an angle makes no formula.
_SIGNED = r"^[-+]([0-9]*\.?[0-9]*([eEdD][-+]?[0-9]+)?( ?°)?|(?i:inf|infinity))$"


def cells_of(column: pa.Array, verbatim: bool) -> pa.Array:
    """A column as the text that is written. Numbers take the fewest digits that read back."""
    if pa.types.is_floating(column.type):
        column = pc.cast(column, pa.float32()) if column.type == pa.float16() else column
        text, holes = pc.cast(column, pa.string()), pc.is_null(column, nan_is_null=True)
        return pc.if_else(holes, "NaN", text) if pc.any(holes).as_py() else text
    if pa.types.is_integer(column.type):
        return pc.fill_null(pc.cast(column, pa.string()), "NaN")
    try:
        text = pc.fill_null(pc.cast(column, pa.string()), "")
    except pa.ArrowException:
        text = pa.array(["" if x is None else str(x) for x in column.to_pylist()], pa.string())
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
    _, offsets, data = lines.buffers()
    return data[: int(np.frombuffer(offsets, np.int32)[len(lines)])]


def write_header(file: IO[bytes], names: Sequence[str], verbatim: bool) -> None:
    """Begin a table."""
    file.write(lines_of([pa.array([name], pa.string()) for name in names], (), verbatim))
