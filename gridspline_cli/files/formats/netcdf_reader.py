"""Opening a NetCDF file as an xarray Dataset of stored numbers: nothing is decoded.

The Dataset is built straight from netCDF4's metadata, in one pass over the header. Small variables
are read at once, so that a file of a long series is opened again only for its data.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.notes import note
from gridspline_cli.files.formats.groups import open_group
from gridspline_cli.files.formats.lazy_array import dataset_of
from gridspline_cli.files.formats.netcdf3_length import check_length
from gridspline_cli.files.formats.netcdf_array import NetcdfArray, raw_values
from gridspline_cli.files.formats.netcdf_flat_grid import unflattened
from gridspline_cli.files.formats.netcdf_handles import (
    LIBRARY_LOCK,
    SharedFile,
    open_with_netcdf4,
    shared_file,
)

#: Coordinate variables of up to this many nodes are read with the header.
_SMALL_AXIS = 1 << 14
#: So are other lists and tables of up to this many values: scalars, time bounds, dates as text.
_SMALL_VARIABLE = 256


def open_netcdf(path: Path, group: str | None, threads: int | None = None) -> xr.Dataset:
    """A file's root, or one of its groups. Up to `threads` inflate its data (None: all cores)."""
    check_length(path)
    file = shared_file(path)
    try:
        with LIBRARY_LOCK:
            groups = {found.path: found for found in _walk(file.handle(open_with_netcdf4))}

            def opened(name: str | None) -> xr.Dataset:
                return _dataset(file, groups[f"/{name or ''}"], threads)

            dataset = open_group(path, group, list(groups)[1:], opened)
    except PermissionError:
        raise
    except (OSError, RuntimeError, UnicodeDecodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(
            f"{path} cannot be opened ({reason}); it may be damaged or cut off"
        ) from error
    return unflattened(dataset, path)


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _dataset(file: SharedFile, group: Any, threads: int | None) -> xr.Dataset:
    """One `netCDF4.Group` alone, without what it inherits."""
    variables, left_out = {}, []
    for name, stored in group.variables.items():
        is_structured = isinstance(stored.datatype, netCDF4.VLType | netCDF4.CompoundType)
        if is_structured and stored.dtype is not str:
            left_out.append(name)
        else:
            variables[name] = _variable(file, stored, threads)
    if left_out:
        note(f"left out {listing(left_out)}: ragged and compound types are not read")
    try:
        dataset = dataset_of(variables, _attributes(group))
    except ValueError as error:
        raise DataError(f"{file.path} has dimensions that do not fit together: {error}") from error
    unlimited = {name for name, dim in group.dimensions.items() if dim.isunlimited()}
    dataset.encoding = {"unlimited_dims": unlimited, "source": str(file.path)}
    return dataset


def _variable(file: SharedFile, stored: Any, threads: int | None) -> xr.Variable:
    """One `netCDF4.Variable`, with the attributes and encoding that xarray would give it."""
    dims, shape, attrs = stored.dimensions, stored.shape, _attributes(stored)
    encoding = {"dtype": stored.dtype, "source": str(file.path), "original_shape": shape}
    encoding |= stored.filters() or {}
    if isinstance(chunks := stored.chunking(), list):
        encoding["preferred_chunks"] = dict(zip(dims, chunks, strict=True))
    if "least_significant_digit" in attrs:
        encoding["least_significant_digit"] = attrs.pop("least_significant_digit")
    if stored.dtype is str:
        return xr.Variable(dims, raw_values(stored).astype(str), attrs, encoding)

    dtype = np.dtype(stored.dtype.str[1:])  # in the machine's byte order
    if isinstance(stored.datatype, netCDF4.EnumType):
        encoding["dtype"] = np.dtype(dtype, metadata={"enum": stored.datatype.enum_dict})
    if dtype.kind == "S" and "_FillValue" in attrs:
        attrs["_FillValue"] = np.bytes_(attrs["_FillValue"])
    if str(attrs.get("dtype")) == "bool":  # xarray's convention
        dtype, encoding["dtype"] = np.dtype(bool), attrs.pop("dtype")

    is_axis = dims == (stored.name,)
    if len(dims) <= 2 and prod(shape) <= (_SMALL_AXIS if is_axis else _SMALL_VARIABLE):
        values = raw_values(stored).astype(dtype, copy=False)
        if is_axis:
            values = _shared_nodes(values.tobytes(), dtype)
        return xr.Variable(dims, values, attrs, encoding)
    deflated_chunk = tuple(chunks) if encoding.get("zlib") else None
    return NetcdfArray(file, stored, dtype, deflated_chunk, threads).variable(dims, attrs, encoding)


def _attributes(holder: Any) -> dict[str, Any]:
    """The attributes of a group or a variable, but for any of a type that netCDF4 cannot read."""
    attrs = {}
    for key in holder.ncattrs():
        try:
            attrs[key] = holder.getncattr(key)
        except KeyError:
            note(f"left out the attribute {key}, whose type is not read")
    return attrs


@lru_cache(maxsize=32)
def _shared_nodes(data: bytes, dtype: np.dtype[Any]) -> Array:
    """One read-only array for an axis that every file of a series repeats."""
    return np.frombuffer(data, dtype)
