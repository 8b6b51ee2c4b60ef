"""GMT's old layout of a NetCDF grid, which GEBCO and ETOPO were also published in.

It has no coordinate variables. `z(xysize)` holds the rows one after another, from the north, and
`x_range`, `y_range`, `spacing` and `dimension` each hold two numbers that describe them.
"""

from pathlib import Path

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH, is_known, units_of
from gridspline_cli.fields.execution.blocks import stored_values
from gridspline_cli.fields.execution.tiling import Region
from gridspline_cli.files.formats.lazy_array import LazyArray, dataset_of

_PAIRS = ("x_range", "y_range", "spacing", "dimension")
#: A row is read on its own if this many of its values are unwanted, which cost as much as a call.
_SKIPPED_VALUES = 1 << 14


def unflattened(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """`z(y, x)` with its coordinates, if a dataset has this layout; otherwise the dataset."""
    variables = dataset.variables
    if not all(name in variables for name in ("z", *_PAIRS)) or variables["z"].ndim != 1:
        return dataset
    if any(variables[name].shape != (2,) for name in _PAIRS):
        return dataset
    flat = variables["z"]
    columns, rows = map(int, variables["dimension"].values)
    if min(columns, rows) < 1 or columns * rows != flat.size:
        raise DataError(
            f"{path} is a GMT grid of {columns:,} x {rows:,} nodes, but its z has "
            f"{flat.size:,} values; it may be damaged"
        )
    attrs = dict(flat.attrs)
    is_pixel = bool(np.any(attrs.pop("node_offset", dataset.attrs.get("node_offset")) == 1))
    coords = {
        "y": _axis("y", variables["y_range"], rows, is_pixel)[::-1],
        "x": _axis("x", variables["x_range"], columns, is_pixel),
    }
    if "z_range" in variables:
        attrs = _described(variables["z_range"]) | attrs
    encoding = {"source": str(path)}
    z = _Rows(flat, rows, columns).variable(("y", "x"), attrs, encoding)
    registration = {"node_offset": np.int32(1)} if is_pixel else {}
    return dataset_of({"z": z, **coords}, dataset.attrs | registration)


def _axis(name: str, extent: xr.Variable, count: int, is_pixel: bool) -> xr.Variable:
    """Ascending nodes. With pixel registration the extent is that of their cells."""
    low, high = map(float, extent.values)
    half = (high - low) / count / 2 if is_pixel else 0
    return xr.Variable(name, np.linspace(low + half, high - half, count), _described(extent))


def _described(extent: xr.Variable) -> dict[str, str]:
    """CF's attributes from GMT's one text, which is ``name [units]``, a name, or units."""
    text = units_of(extent)
    name, bracket, units = text.removesuffix("]").partition("[")
    if bracket:
        return {"long_name": name.strip(), "units": units.strip()}
    angles = {"longitude": DEGREES_EAST, "latitude": DEGREES_NORTH}
    if text.lower() in angles:
        return {"units": angles[text.lower()]}
    return {"units": text} if is_known(text) and text not in ("x", "y", "z") else {}


class _Rows(LazyArray):
    """A flat variable as a table of rows."""

    def __init__(self, flat: xr.Variable, rows: int, columns: int) -> None:
        self.flat, self.shape, self.dtype = flat, (rows, columns), flat.dtype

    def read(self, region: Region) -> Array:
        (rows, columns), width = region, self.shape[1]
        if width - (columns.stop - columns.start) < _SKIPPED_VALUES:
            whole_rows = stored_values(self.flat[rows.start * width : rows.stop * width])
            return whole_rows.reshape(-1, width)[:, columns]
        starts = range(rows.start * width, rows.stop * width, width)
        return np.stack(
            [stored_values(self.flat[k + columns.start : k + columns.stop]) for k in starts]
        )
