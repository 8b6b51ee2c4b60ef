"""A stored variable as a column of a table: values unpacked, times as dates, characters joined."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from gridspline_cli.fields.axes.from_variable import numbers_of
from gridspline_cli.fields.cf.time_units import Clock


def column_of(variable: xr.Variable, sizes: Mapping[Any, int] | None = None) -> pa.Array:
    """The variable's values, broadcast to `sizes` if those are given, in one column."""
    dims, clock = variable.dims, Clock.of(variable) if variable.dtype.kind in "iuf" else None
    values = numbers_of(variable, clock)[0] if variable.dtype.kind in "iuf" else variable.values
    if values.dtype == "S1" and dims and (dims[-1] not in sizes if sizes else len(dims) > 1):
        values, dims = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], dims[:-1]
    if values.dtype.kind == "S":
        values = np.char.strip(np.char.decode(values, "utf-8", "replace"))
    if clock:
        values = np.array(clock.texts(values.astype(float).ravel()), object).reshape(values.shape)
    if sizes is not None:
        values = xr.Variable(dims, values).set_dims(dict(sizes)).transpose(*sizes).values
    if values.dtype.kind in "OU":
        return pa.array(values.ravel().astype(object), pa.string())
    return pa.array(values.ravel().astype(values.dtype.newbyteorder("="), copy=False))
