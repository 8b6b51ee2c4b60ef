"""Decimal commas in a text table, told apart from marks that group thousands."""

from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.errors import UnreadableValue
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.text.quantities import GROUPED_BY_COMMA, GROUPED_BY_POINT, ambiguous_mark
from gridspline_cli.files.tables.cell_values import matches

#: A number with a decimal comma, as the parts before and after it. It may have a hemisphere.
_COMMA = r"^([NSEWnsew ]*[-+\x{2212}]?[0-9]*),([0-9]+(?:[eE][-+]?[0-9]+)?[ °]*[NSEWnsew]?)$"
_COMMA_OR_WHOLE = rf"{_COMMA}|^[-+]?[0-9]*$"
_POINT = r"^[-+]?[0-9]*\.[0-9]"


class DecimalCommas:
    """What the whole of a table shows about its commas. `survey` every batch before using it.

    A table has decimal commas if a coordinate has one. They then become points in the coordinates,
    and in the other columns that hold nothing but numbers. `coordinates` is keyed by column.
    """

    def __init__(self, coordinates: Mapping[int, Coordinate], width: int, delimiter: str) -> None:
        self._coordinates = {index: c for index, c in coordinates.items() if not c.labels}
        self._delimiter = delimiter
        #: The other columns in which every cell so far is whole, empty or has a decimal comma.
        self._numeric = set(range(width)) - set(coordinates)
        #: The coordinate columns that have a comma.
        self._with_commas: set[int] = set()
        #: Whether a coordinate has a comma that cannot group thousands, or has a decimal point.
        self._has_sure_comma = self._has_point = False

    def survey(self, columns: Sequence[pa.Array]) -> None:
        """Learn from a batch of rows."""
        for index in self._coordinates:
            column = columns[index]
            if (commas := matches(column, _COMMA)).any():
                self._with_commas.add(index)
                self._has_sure_comma |= bool((commas & ~matches(column, GROUPED_BY_COMMA)).any())
            self._has_point = self._has_point or bool(matches(column, _POINT).any())
        self._numeric = {k for k in self._numeric if matches(columns[k], _COMMA_OR_WHOLE).all()}

    def check(self, index: int, column: pa.Array) -> None:
        """Refuse the first cell of a coordinate column whose mark may group thousands."""
        c = self._coordinates.get(index)
        if not self._with_commas or c is None or c.kind in ("lat", "lon"):  # angles have none
            return
        doubtful = matches(column, GROUPED_BY_POINT)
        # Semicolons are the delimiter of the countries that write decimal commas.
        has_other_sign = (
            self._has_sure_comma or len(self._with_commas) > 1 or self._delimiter == ";"
        )
        if self._has_point or not has_other_sign:
            doubtful = doubtful | matches(column, GROUPED_BY_COMMA)
        if doubtful.any():
            row = int(doubtful.argmax())
            raise UnreadableValue(ambiguous_mark(column[row].as_py()), row)

    def as_points(self, columns: Sequence[pa.Array]) -> list[pa.Array]:
        """A batch of rows with decimal points."""
        rewritten = {*self._coordinates, *self._numeric} if self._with_commas else set()
        return [
            pc.replace_substring_regex(column, _COMMA, r"\1.\2") if index in rewritten else column
            for index, column in enumerate(columns)
        ]
