"""A NetCDF-4 file that is filled a region at a time."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError
from gridspline_cli.fields.execution.tiling import Region, grown
from gridspline_cli.fields.variables.result_metadata import fill_value, written_attributes

_CHUNK_BYTES = 4 << 20
#: Holds the chunks that one region began and the next will finish.
_CACHE_BYTES = 32 << 20


class NetcdfWriter:
    """Has the layout of `dataset`, with any other `sizes`. Every value must then be written.

    Chunks follow the shapes of the `pieces` in which variables will come.
    """

    def __init__(
        self,
        path: Path,
        dataset: xr.Dataset,
        compress: bool,
        sizes: Mapping[str, int] | None = None,
        pieces: Mapping[str, list[int]] | None = None,
    ) -> None:
        self._sizes: dict[Any, int] = {**dataset.sizes, **(sizes or {})}
        self._unlimited = set(dataset.encoding.get("unlimited_dims", ()))
        self._compress, self._current, self._pieces = compress, None, pieces or {}
        if names := [name for name, v in dataset.variables.items() if v.dtype.kind in "cV"]:
            raise CallError(
                f"NetCDF cannot hold {names[0]}, of type {dataset[names[0]].dtype}; write .npz"
            )
        with _writing():
            self._file = netCDF4.Dataset(path, "w", format="NETCDF4")
            self._file.set_fill_off()
            self._file.setncatts(_storable(dataset.attrs))
            for dim, size in self._sizes.items():
                self._file.createDimension(
                    legal_name(dim), None if dim in self._unlimited else size
                )
            self._variables = {
                name: self._define(str(name), v) for name, v in dataset.variables.items()
            }

    def write(self, name: str, region: Region, values: Array) -> None:
        """Store one region of a variable."""
        variable = self._variables[name]
        with _writing():
            if self._compress and variable is not self._current:
                if self._current is not None:
                    self._current.set_var_chunk_cache(0)
                self._current = variable
                variable.set_var_chunk_cache(_CACHE_BYTES)
            if values.size:
                variable[region or ...] = (
                    values.astype(object) if values.dtype.kind in "UT" else values
                )

    def __enter__(self) -> "NetcdfWriter":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(OSError) if kind else nullcontext(), _writing():
            self._file.close()

    def _define(self, name: str, variable: xr.Variable) -> Any:
        attrs = written_attributes(variable)
        dtype: Any = (
            np.dtype(variable.dtype.newbyteorder("=").str)
            if variable.dtype.kind != "T"
            else np.dtype("O")
        )
        if dtype.kind == "b":
            dtype, attrs["dtype"] = np.dtype("i1"), "bool"  # xarray's convention
        dtype = np.dtype("f4") if dtype == np.float16 else dtype
        is_text = dtype.kind in "OU" or (dtype.kind == "S" and dtype.itemsize > 1)
        options: dict[str, Any] = {}
        compress = self._compress and not is_text
        if variable.ndim and (compress or self._unlimited & set(variable.dims)):
            shape = [self._sizes[dim] for dim in variable.dims]
            piece = self._pieces.get(name, shape)
            has_records = variable.ndim > 2 and variable.dims[0] in self._unlimited
            # Records are read one at a time, unless the field came in time series.
            shape = [1, *piece[1:]] if has_records and piece[-1] == shape[-1] else piece
            options["chunksizes"] = grown(shape, [1] * len(shape), _CHUNK_BYTES // dtype.itemsize)
            options |= {"compression": "zlib", "complevel": 1} if compress else {}
        dims = [legal_name(dim) for dim in variable.dims]
        stored = self._file.createVariable(
            legal_name(name), str if is_text else dtype, dims, **options
        )
        stored.set_auto_maskandscale(False)
        stored.set_auto_chartostring(False)
        # A plain attribute: given to createVariable, it would have every value written twice.
        if (fill := fill_value(variable)) is not None:
            attrs = {"_FillValue": np.asarray(fill, dtype), **attrs}
        stored.setncatts(_storable(attrs))
        return stored


def legal_name(name: object) -> str:
    """The nearest name that NetCDF allows."""
    return re.sub(r"^(?=\W)|[/\x00-\x1f\x7f]", "_", str(name).strip()) or "_"


def _storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes in types that NetCDF has; those of Zarr may be any JSON."""
    stored = {}
    for key, value in attrs.items():
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.asarray(None)
        is_plain = array.dtype.kind in "iufSU" and array.ndim < 2
        if key not in ("_NCProperties", "_IsNetcdf4", "_SuperblockVersion", "_Netcdf4Dimid"):
            stored[legal_name(key)] = value if is_plain else json.dumps(value, default=str)
    return stored


@contextmanager
def _writing() -> Iterator[None]:
    """The library reports a full disk as a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{error}; is the disk full?") from error
