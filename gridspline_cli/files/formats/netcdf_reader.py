"""Opening a NetCDF file as it is stored: nothing is decoded or read yet."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.notes import note
from gridspline_cli.files.formats.groups import open_group
from gridspline_cli.files.formats.lazy_array import UNDECODED
from gridspline_cli.files.formats.netcdf3_length import check_length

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
            path, engine="netcdf4", group=group, drop_variables=left_out, **UNDECODED
        )
        for variable in dataset.coords.variables.values():
            if variable.size <= _SMALL_AXIS:
                variable.load()  # now, so that one of many files need not be opened again for it
        return dataset

    try:
        with netCDF4.Dataset(path) as root:
            unusual = {group.path: _unusual(group) for group in _walk(root)}
        return open_group(path, group, list(unusual)[1:], opened)
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(
            f"{path} cannot be opened ({reason}); it may be damaged or cut off"
        ) from error


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _unusual(group: Any) -> list[str]:
    kinds = (netCDF4.VLType, netCDF4.CompoundType)
    variables = group.variables.items()
    return [name for name, v in variables if isinstance(v.datatype, kinds) and v.dtype is not str]
