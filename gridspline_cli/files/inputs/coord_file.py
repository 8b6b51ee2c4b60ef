"""The file of ``--coord``, which holds the nodes of one axis."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf.coordinate_kinds import bare_name, kind_from_name
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.units import is_time_since, measure_of
from gridspline_cli.fields.text import quantities
from gridspline_cli.files.formats.detect import format_of
from gridspline_cli.files.formats.text_encoding import read_text
from gridspline_cli.files.inputs.field import open_file

#: The attributes that go with the nodes. Any others may describe how they were stored.
_DESCRIPTIVE = ("units", "calendar", "standard_name", "long_name")
_BEGINS_AS_NUMBER = re.compile(r"[\"']?[-+\u2212]?[.,]?[0-9]")


def open_nodes(axis: str, path: Path) -> xr.DataArray:
    """The numbers in a text file; or a field's variable named as `axis`, or its only one."""
    if format_of(path) == "other":
        return _nodes_in_text(path)
    variables = open_file(path, None, ()).variables
    names = {bare_name(axis), kind_from_name(axis)} - {None}
    found = [v for name, v in variables.items() if names & {bare_name(name), kind_from_name(name)}]
    if len(found := found or list(variables.values())) != 1:
        raise DataError(f"{path} has no one variable for {axis}; it has {listing(variables)}")
    attrs = {key: value for key, value in found[0].attrs.items() if key in _DESCRIPTIVE}
    return xr.DataArray(np.atleast_1d(coordinate_values(found[0]).squeeze()), attrs=attrs)


def _nodes_in_text(path: Path) -> xr.DataArray:
    """Numbers in one column or one row, below any titles. The last title may give their units."""
    lines = [
        (number, line.split("#")[0].strip(" \t,;\xa0"))
        for number, line in enumerate(read_text(path).split("\n"), 1)
    ]
    lines, heading = [(number, line) for number, line in lines if line], ""
    while lines and not _BEGINS_AS_NUMBER.match(lines[0][1]):
        heading = lines.pop(0)[1]
    if not lines:
        raise DataError(f"{path} has no numbers; it must list the nodes in a column or a row")
    if re.search(r"\S,\S", heading) and len(lines) > 1 and all("," in line for _, line in lines):
        raise DataError(f"{path} has the columns {heading}; it must have only that of the nodes")
    words = [(number, word) for number, line in lines for word in _words(line, len(lines) == 1)]
    _check_marks(path, words)
    nodes = []
    for number, word in words:
        if (node := quantities.parse_number(word.replace(",", "."))) is None:
            raise DataError(f"{path}, line {number}: {word!r} is not a number")
        nodes.append(node)
    units = quantities.name_and_units(heading.strip('"'))[1]
    is_unit = measure_of(units) or is_time_since(units)
    return xr.DataArray(np.array(nodes), attrs={"units": units} if is_unit else {})


def _words(line: str, is_only_line: bool) -> list[str]:
    """In a column, or between other separators, a comma is part of a number."""
    words = re.split(r"[\s;]+|,\s+", line)
    if is_only_line and len(words) == 1:
        words = line.split(",")
    return [word.strip("\"',") for word in words]


def _check_marks(path: Path, words: list[tuple[int, str]]) -> None:
    """Refuse 1,500 unless another comma is surely decimal, and then refuse 1.500."""
    if not (commas := [word for _, word in words if "," in word]):
        return
    are_decimal = not all(re.match(quantities.GROUPED_BY_COMMA, word) for word in commas)
    doubtful = quantities.GROUPED_BY_POINT if are_decimal else quantities.GROUPED_BY_COMMA
    for number, word in words:
        if re.match(doubtful, word):
            raise DataError(f"{path}, line {number}: {quantities.ambiguous_mark(word)}")
