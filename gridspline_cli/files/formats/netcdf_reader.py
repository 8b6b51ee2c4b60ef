"""NetCDF files and Zarr stores, opened as they are stored: nothing is decoded or read yet."""

import base64
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, DataError, listing, require_extra
from gridspline_cli.fields.cf.variable_roles import LINKS, data_names, linked
from gridspline_cli.fields.execution.blocks import Region
from gridspline_cli.fields.notes import note
from gridspline_cli.files.formats.lazy_array import LazyArray, axis_names
from gridspline_cli.files.formats.netcdf3_length import check_length

_RAW: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}
#: Blocks follow the chunks, so a larger cache would only hold memory, in every open variable.
_CHUNK_CACHE_BYTES = 1 << 20
_OPEN_FILES = 16
_SMALL_AXIS = 1 << 14


def open_netcdf(path: Path, group: str | None) -> xr.Dataset:
    """A file's root, or one of its groups."""
    check_length(path)
    netCDF4.set_chunk_cache(_CHUNK_CACHE_BYTES)
    xr.set_options(file_cache_maxsize=_OPEN_FILES)

    def opened(group: str | None) -> xr.Dataset:
        if left_out := unusual[f"/{group or ''}".replace("//", "/")]:
            note(f"left out {listing(left_out)}: ragged and compound types are not read")
        dataset = xr.open_dataset(
            path, engine="netcdf4", group=group, drop_variables=left_out, **_RAW
        )
        for variable in dataset.coords.variables.values():
            if variable.size <= _SMALL_AXIS:
                variable.load()  # now, so that one of many files need not be opened again for it
        return dataset

    try:
        with netCDF4.Dataset(path) as root:
            unusual = {group.path: _unusual(group) for group in _walk(root)}
        return _grouped(path, group, list(unusual)[1:], opened)
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(
            f"{path} cannot be opened ({reason}); it may be damaged or cut off"
        ) from error


def open_zarr(path: Path, group: str | None, dims: Sequence[str]) -> xr.Dataset:
    """A store that xarray can read, or a lone array."""
    require_extra("dask", "Zarr", "zarr")
    import zarr

    def opened(group: str | None) -> xr.Dataset:
        dataset = xr.open_dataset(path, engine="zarr", group=group, consolidated=False, **_RAW)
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
        return _grouped(path, group, groups, opened)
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


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _unusual(group: Any) -> list[str]:
    kinds = (netCDF4.VLType, netCDF4.CompoundType)
    variables = group.variables.items()
    return [name for name, v in variables if isinstance(v.datatype, kinds) and v.dtype is not str]


def _grouped(
    path: Path,
    group: str | None,
    groups: list[str],
    opened: Callable[[str | None], xr.Dataset],
) -> xr.Dataset:
    """A group with what it inherits. Unasked, it is the root, or the only group that has data."""
    if group is None:
        root = opened(None)
        if data_names(root):
            if groups:
                note(f"the groups {listing(groups)} are left out; --group reads one")
            return root
        if not (filled := [name for name in groups if data_names(opened(name))]):
            return root
        if len(filled) > 1:
            raise CallError(
                f"the data of {path} is in groups; choose with --group from {listing(filled)}"
            )
        note(f"using the group {filled[0]} of {path}")
        group = filled[0]
    parts = [part for part in group.split("/") if part]
    if parts and (name := "/" + "/".join(parts)) not in groups:
        raise CallError(f"{path} has no group {name}; its groups are: {listing(groups)}")
    dataset = opened("/".join(parts) or None)
    for depth in reversed(range(len(parts))):
        dataset = _inheriting(dataset, opened("/".join(parts[:depth]) or None))
    return dataset


def _inheriting(dataset: xr.Dataset, parent: xr.Dataset) -> xr.Dataset:
    """Add a parent's attributes, and its variables that are axes here or are named here."""
    for variable in dataset.variables.values():
        for key in set(LINKS) & set(variable.attrs):  # CF lets them be paths
            variable.attrs[key] = " ".join(
                w.rpartition("/")[2] for w in str(variable.attrs[key]).split()
            )
    while True:
        wanted = {name for v in dataset.variables.values() for name in linked(v, LINKS)}
        found = {
            name: variable
            for name, variable in parent.variables.items()
            if name not in dataset.variables and (name in wanted or name in dataset.dims)
            if all(dataset.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
        }
        if not found:
            return dataset.assign_attrs(parent.attrs | dataset.attrs)
        dataset = dataset.assign(found)
