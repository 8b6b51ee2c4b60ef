"""Opening a Zarr store of format 2 or 3 as it is stored: nothing is decoded or read yet.

xarray's own reader takes only its own conventions, so the arrays are read through `zarr`.
"""

import base64
import json
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, GridsplineError, listing, require_extra
from gridspline_cli.fields.cf.roles import data_names
from gridspline_cli.files.formats.declared_sizes import check_variable
from gridspline_cli.files.formats.groups import open_group
from gridspline_cli.files.formats.lazy_array import LazyArray, axis_names, dims_from_shapes
from gridspline_cli.files.formats.text_encoding import variable_name
from gridspline_cli.notes import note, warn
from gridspline_cli.planning.blocks import Region

#: The attribute in which xarray, GDAL and NetCDF name an array's axes in format 2.
_DIMENSIONS = "_ARRAY_DIMENSIONS"
#: What zarr.zeros and zarr.ones leave as the ``fill_value``, where these are values.
_PLAIN_FILLS = (0, 1)


def open_zarr(path: Path, group: str | None, dims: Sequence[str]) -> xr.Dataset:
    """A store's root, one of its groups, or a lone array. `dims` names axes that have no names."""
    require_extra("dask", "Zarr", "zarr")
    import zarr

    def opened(name: str) -> xr.Dataset:
        return _dataset(root if name == "/" else root[name[1:]], path, dims)

    try:
        root: Any = zarr.open(path.resolve(), mode="r")
        if isinstance(root, zarr.Array):
            names = axis_names(dims or _stored_dims(root, path) or (), root.ndim, path)
            name = variable_name(path, names)
            return _with_zeros_settled(xr.Dataset({name: _variable(root, names)}), {name: root})
        # Consolidated metadata is a copy, which is stale if another tool has since written.
        root = zarr.open_group(path.resolve(), mode="r", use_consolidated=False)
        groups = [f"/{name}" for name, m in root.members(None) if isinstance(m, zarr.Group)]
        return open_group(path, group, sorted(groups), opened)
    except GridsplineError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise DataError(f"{path} cannot be opened as Zarr ({error})") from error


class _ZarrArray(LazyArray):
    """One array. Text of any length comes as Python strings, as it does from NetCDF."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape = array, array.shape
        self.dtype = np.dtype(object) if array.dtype.kind == "T" else array.dtype

    def read(self, region: Region) -> Array:
        if not (root := self.array.store.root).exists():  # its chunks would read as missing
            raise DataError(f"{root} is gone, or a worker cannot see it; use shared storage")
        try:
            return np.asarray(self.array[region], self.dtype)
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own kinds of error
            raise DataError(
                f"{self.array.store_path} cannot be read ({error}); it may be damaged"
            ) from error


def _dataset(group: Any, path: Path, dims: Sequence[str]) -> xr.Dataset:
    # A store lists its arrays in an order that changes from run to run; columns must not.
    arrays = dict(sorted(group.arrays()))
    stored = {name: _stored_dims(array, path) for name, array in arrays.items()}
    if any(stored.values()) or not arrays:
        own_dims = {
            name: stored[name] or [f"{name}_{axis}" for axis in range(array.ndim)]
            for name, array in arrays.items()
        }
        apart = [name for name in arrays if stored[name] is None]
    else:
        own_dims, apart = dims_from_shapes(
            {name: a.shape for name, a in arrays.items()}, dims, path
        )
    variables = {name: _variable(array, own_dims[name]) for name, array in arrays.items()}
    coords = {name: v for name, v in variables.items() if name in apart or v.dims == (name,)}
    data = {name: variable for name, variable in variables.items() if name not in coords}
    dataset = xr.Dataset(data, xr.Coordinates(coords, indexes={}), _attributes(group))
    return _with_zeros_settled(dataset[list(variables)], arrays)


def _with_zeros_settled(dataset: xr.Dataset, arrays: Mapping[str, Any]) -> xr.Dataset:
    """The dataset, with a fill value of 0 or 1 only on data, and a warning if it may be unmeant.

    In format 2, xarray's way to declare that 0 is missing is also what zarr writes unasked.
    """
    doubtful = [
        name
        for name, variable in dataset.variables.items()
        if np.isin(variable.attrs.get("_FillValue", np.nan), _PLAIN_FILLS).any()
        if "_FillValue" not in arrays[str(name)].attrs or variable.dims == (name,)
    ]
    data = data_names(dataset) if doubtful else []
    for name in set(doubtful) - set(data):
        del dataset.variables[name].attrs["_FillValue"]
    for fill in _PLAIN_FILLS:
        if names := [n for n in doubtful if dataset.variables[n].attrs.get("_FillValue") == fill]:
            warn(
                f"{listing(names, 5)}: {fill} is taken as missing, as xarray takes it, since that "
                "is the fill_value in .zarray; if it is a value, make the fill_value null"
            )
    return dataset


def _stored_dims(array: Any, path: Path) -> list[str] | None:
    """The names of an array's axes, if the store gives them all."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(_DIMENSIONS)
    if names is None and (metadata := path / array.path / ".zarray").exists():
        # NetCDF's own convention, whose place and spelling vary with its version.
        entries = json.loads(metadata.read_bytes()) | dict(array.attrs)
        own = entries.get("_nczarr_array") or entries.get("_NCZARR_ARRAY") or {}
        references = own.get("dimrefs") or own.get("dimension_references") or []
        names = [reference.rpartition("/")[2] for reference in references] or None
    is_whole = names is not None and all(names) and len(names) == array.ndim
    return list(names or ()) if is_whole else None


def _variable(array: Any, dims: Sequence[str]) -> xr.Variable:
    attrs = _attributes(array)
    check_variable(array.store.root, array.basename, array.shape, array.dtype, attrs, array.chunks)
    attrs.pop("_FillValue", None)
    if (fill := _missing_value(array)) is not None:
        attrs["_FillValue"] = fill
    chunks = dict(zip(dims, array.chunks, strict=True))
    encoding = {"preferred_chunks": chunks, "compressors": array.compressors}
    return _ZarrArray(array).variable(dims, attrs, encoding)


def _attributes(node: Any) -> dict[str, Any]:
    """The attributes of an array or a group, without those that only describe the store."""
    return {
        key: value
        for key, value in node.attrs.items()
        if key != _DIMENSIONS and not key.lower().startswith("_nc")
    }


def _missing_value(array: Any) -> Any:
    """The number that marks missing values, or None.

    Zarr's ``fill_value`` is what unwritten chunks hold. In format 2 xarray takes that as missing;
    in format 3 it writes an attribute. Other tools use it in either way.
    """
    fill, declared = array.fill_value, array.attrs.get("_FillValue")
    if array.dtype.kind not in "iuf":
        return None
    if isinstance(declared, str):
        try:
            return float(declared)
        except ValueError:  # xarray's form: the eight bytes, in base 64
            return struct.unpack("<d", base64.b64decode(declared))[0]
    if declared is not None:
        return declared
    if fill is None or (_DIMENSIONS in array.attrs and array.metadata.zarr_format == 2):
        return fill
    if fill in _PLAIN_FILLS or np.isnan(fill):
        return None
    note(f"Zarr's fill_value {fill} is taken as a missing value")
    return fill
