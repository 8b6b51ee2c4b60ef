"""An axis' nodes in a file of their own."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf.coordinate_kinds import bare_name, kind_from_name
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.text.quantities import number
from gridspline_cli.files.formats.detect import format_of
from gridspline_cli.files.formats.text_encoding import read_text
from gridspline_cli.files.inputs.field import open_file

_DESCRIPTIVE = ("units", "calendar", "standard_name", "long_name")


def open_nodes(axis: str, path: Path) -> xr.DataArray:
    """Numbers in text, or a file's one variable, or the one that is named as the axis."""
    if format_of(path) == "other":
        return xr.DataArray(_numbers_in(path))
    variables = open_file(path, None, ()).variables
    names = {bare_name(axis), kind_from_name(axis)} - {None}
    found = [v for name, v in variables.items() if names & {bare_name(name), kind_from_name(name)}]
    if len(found := found or list(variables.values())) != 1:
        raise DataError(f"{path} has no one variable for {axis}; it has {listing(variables)}")
    attrs = {key: value for key, value in found[0].attrs.items() if key in _DESCRIPTIVE}
    return xr.DataArray(np.atleast_1d(coordinate_values(found[0]).squeeze()), attrs=attrs)


def _numbers_in(path: Path) -> np.ndarray:
    """Numbers in one column or one row, below any title."""
    lines = [
        (k, line.split("#")[0].strip(" \t,;\xa0"))
        for k, line in enumerate(read_text(path).split("\n"), 1)
    ]
    lines = [(k, line) for k, line in lines if line]
    while lines and not re.match(r"[\"']?[-+\u2212]?[.,]?[0-9]", lines[0][1]):
        lines.pop(0)
    nodes = []
    for k, line in lines:
        # In a column, or between other separators, a comma can only be decimal.
        words = re.split(r"[\s;]+|,\s+", line)
        words = line.split(",") if len(words) == 1 == len(lines) else words
        for word in words:
            if (value := number(word.strip("\"',").replace(",", "."))) is None:
                raise DataError(f"{path}, line {k}: {word!r} is not a number")
            nodes.append(value)
    return np.array(nodes)
