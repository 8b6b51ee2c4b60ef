"""The points that were typed after ``--at``, as a table of text."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import pyarrow as pa

from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import CallError, listing
from gridspline_cli.files.tables.table import CELL_BYTES, Table


class AtOptionTable(Table):
    """A row for each of `points`, which map the words that were typed for axes to their values.

    `axis_of` gives the axis that a word names, so the points may differ in spelling and order.
    The columns are named as in the first.
    """

    where, fault = "--at", CallError

    def __init__(self, points: Sequence[Mapping[str, str]], axis_of: Callable[[str], str]) -> None:
        self.names = list(points[0])
        axes = list(map(axis_of, self.names))
        self.width, self.row_bytes, self._rows = len(axes), CELL_BYTES * len(axes), []
        for point in points:
            by_axis = {axis_of(word): text for word, text in point.items()}
            if len(by_axis) < len(point) or set(by_axis) != set(axes):
                raise CallError(
                    f"each --at is one point, and must give the same axes, once each; "
                    f"one gives {listing(self.names)}, and one {listing(point)}"
                )
            self._rows.append([by_axis[axis] for axis in axes])

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        for part in ranges(len(self._rows), rows):
            yield [pa.array(cells, pa.string()) for cells in zip(*self._rows[part], strict=True)]

    def cell(self, row: int, column: str) -> str:
        return f"--at, point {row + 1}" if len(self._rows) > 1 else "--at"
