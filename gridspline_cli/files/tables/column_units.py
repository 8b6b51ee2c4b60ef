"""The unit of a column of coordinates, set against the unit of its axis."""

import re

from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.units import same_units
from gridspline_cli.fields.notes import warn
from gridspline_cli.files.tables.table import Table

#: Units in a header that an axis cannot take, and what it needs instead.
_CONTRARY = {
    "lat": (r"(?i)rad|south|(?<![a-z/])s$|^degs$", "degrees north"),
    "lon": (r"(?i)rad|west|(?<![a-z/])w$|^degw$", "degrees east"),
    "time": (
        r"(?i:local)|(UTC|GMT|^) ?[-+]0?[1-9]|^(?!GMT|UT)[A-Z]{1,4}T$",
        "UTC, or a zone in each cell",
    ),
}


def check_unit(table: Table, index: int, c: Coordinate) -> None:
    """A unit in a column's name is not converted, so it must not contradict the axis."""
    word = table.names[index] if table.names else ""
    if not (match := re.search(r"[(\[]\s*(.+?)\s*[)\]]$", word)):
        return
    unit, kind, name = match[1], c.kind, c.name
    if kind in _CONTRARY:
        pattern, expected = _CONTRARY[kind]
        if re.search(pattern, unit):
            raise DataError(
                f"{table.where}: the column {word} is not converted, and {name} needs {expected}. "
                f"Convert it or, if it is right as it is, give --column {name}={index + 1}"
            )
    elif not same_units(unit, c.units):
        warn(f"the column {word} is not converted: its numbers are taken as {c.units}")
