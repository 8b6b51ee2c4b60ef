"""Opening a Zarr store as it is stored: nothing is decoded or read yet."""

import base64
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, DataError, require_extra
from gridspline_cli.fields.execution.tiling import Region
from gridspline_cli.files.formats.groups import open_group
from gridspline_cli.files.formats.lazy_array import UNDECODED, LazyArray, axis_names


def open_zarr(path: Path, group: str | None, dims: Sequence[str]) -> xr.Dataset:
    """A store that xarray can read, or a lone array."""
    require_extra("dask", "Zarr", "zarr")
    import zarr

    def opened(group: str | None) -> xr.Dataset:
        dataset = xr.open_dataset(path, engine="zarr", group=group, consolidated=False, **UNDECODED)
        # A store lists its arrays in an order that changes from run to run; columns must not.
        return dataset[sorted(dataset.variables, key=str)]

    try:
        root = zarr.open(path.resolve(), mode="r")
        if isinstance(root, zarr.Array):
            stored = getattr(root.metadata, "dimension_names", None)
            names: Any = dims or stored or root.attrs.get("_ARRAY_DIMENSIONS", ())
            names = axis_names([name for name in names if name], root.ndim, path)
            encoding = {"preferred_chunks": dict(zip(names, root.chunks, strict=True))}
            variable = _ZarrArray(root).variable(names, _attributes(root), encoding)
            return xr.Dataset({path.stem: variable})
        groups = [f"/{name}" for name, m in root.members(None) if isinstance(m, zarr.Group)]
        return open_group(path, group, groups, opened)
    except (CallError, DataError):
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise DataError(f"{path} cannot be opened as Zarr ({error})") from error


class _ZarrArray(LazyArray):
    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def read(self, region: Region) -> Array:
        return self.array[region]  # type: ignore[no-any-return]


def _attributes(array: Any) -> dict[str, Any]:
    """A lone array's attributes, with the fill value where xarray keeps it in either format."""
    attrs = dict(array.attrs)
    if attrs.pop("_ARRAY_DIMENSIONS", None) and array.fill_value is not None:
        attrs["_FillValue"] = array.fill_value
    elif isinstance(fill := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    return attrs
