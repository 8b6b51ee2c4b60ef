"""A NetCDF-4 file that is filled a region at a time."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.fields.execution.tiling import Region, grown
from gridspline_cli.files.formats.netcdf_handles import LIBRARY_LOCK, open_with_netcdf4
from gridspline_cli.files.formats.netcdf_types import legal_name, storable_attributes, stored_forms

#: Larger chunks compress no better, and cost more to whoever reads a part of one.
_CHUNK_BYTES = 4 << 20
#: HDF5 copies a chunk that fits its cache, and writes a larger one straight from our array.
_CHUNK_CACHE_BYTES = 64 << 10


class NetcdfWriter:
    """A context manager that defines a file like `dataset`, and takes its values by `write`.

    Every value must be written, once. `sizes` replaces the lengths of some dimensions. `pieces`
    gives the shape in which a variable's regions will mostly come, which its chunks then follow.
    With `compress`, up to `threads` deflate the chunks (None: all cores). Any fault of the disk is
    an OSError, and the caller removes the file.
    """

    def __init__(
        self,
        path: Path,
        dataset: xr.Dataset,
        compress: bool,
        sizes: Mapping[str, int] | None = None,
        pieces: Mapping[str, list[int]] | None = None,
        threads: int | None = None,
    ) -> None:
        self._sizes: dict[Any, int] = {**dataset.sizes, **(sizes or {})}
        self._unlimited = set(dataset.encoding.get("unlimited_dims", ()))
        self._compress, self._pieces = compress, pieces or {}
        self._forms = stored_forms(dataset)
        with _disk_errors(), LIBRARY_LOCK:
            self._file = open_with_netcdf4(path, "w")
            try:
                self._define(dataset)
            except BaseException:
                with suppress(OSError, RuntimeError):
                    self._file.close()
                raise
            if compress:
                from gridspline_cli.files.formats.hdf5_chunk_writer import ChunkWriter

                self._file.close()
                shapes = {legal_name(n): self._shape(v) for n, v in dataset.variables.items()}
                self._chunk_writer = ChunkWriter(path, shapes, thread_count(threads))

    def write(self, name: str, region: Region, values: Array) -> None:
        """Store one region of a variable."""
        if not values.size:
            return
        values = self._forms[name].stored(values)
        with _disk_errors():
            if self._compress:
                self._chunk_writer.write(legal_name(name), region, values)
            else:
                with LIBRARY_LOCK:
                    self._file.variables[legal_name(name)][region or ...] = values

    def __enter__(self) -> "NetcdfWriter":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                with _disk_errors():
                    if self._compress:
                        self._chunk_writer.finish()
                    self._close()
        finally:  # after a fault, a second one in closing would only hide the first
            with suppress(OSError, RuntimeError):
                self._close()

    def _close(self) -> None:
        with LIBRARY_LOCK:
            if self._compress:
                self._chunk_writer.close()
            elif self._file.isopen():
                self._file.close()

    def _define(self, dataset: xr.Dataset) -> None:
        self._file.set_fill_off()
        self._file.setncatts(storable_attributes(dataset.attrs))
        for dim, size in self._sizes.items():
            self._file.createDimension(legal_name(dim), None if dim in self._unlimited else size)
        for name, variable in dataset.variables.items():
            form = self._forms[str(name)]
            stored = self._file.createVariable(
                legal_name(name),
                str if form.dtype.kind == "O" else form.dtype,
                [legal_name(dim) for dim in variable.dims],
                **self._storage_options(str(name), variable),
            )
            stored.set_auto_maskandscale(False)
            stored.set_auto_chartostring(False)
            # The fill value is among these: given to createVariable, it would be written first.
            stored.setncatts(storable_attributes(form.attrs))

    def _storage_options(self, name: str, variable: xr.Variable) -> dict[str, Any]:
        """Chunks and filters. A variable that needs neither is stored in one run."""
        dtype = self._forms[name].dtype
        compress = self._compress and dtype.kind != "O"
        if not variable.ndim or not (compress or self._unlimited & set(variable.dims)):
            return {}
        shape = self._shape(variable)
        piece = self._pieces.get(name, shape)
        has_records = variable.ndim > 2 and variable.dims[0] in self._unlimited
        # Records are read one at a time, unless the field came in time series.
        largest = [1, *piece[1:]] if has_records and piece[-1] == shape[-1] else piece
        chunks = grown(largest, [1] * len(largest), _CHUNK_BYTES // dtype.itemsize)
        if compress:
            return {"chunksizes": chunks, "compression": "zlib", "complevel": 1, "shuffle": True}
        return {"chunksizes": chunks, "chunk_cache": _CHUNK_CACHE_BYTES}

    def _shape(self, variable: xr.Variable) -> list[int]:
        return [self._sizes[dim] for dim in variable.dims]


@contextmanager
def _disk_errors() -> Iterator[None]:
    """Both libraries report a full disk as a RuntimeError, or in several lines of HDF5's state."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{str(error).partition(' (')[0]}; is the disk full?") from error
    except OSError as error:
        if error.filename or not error.errno or error.errno < 0:
            raise
        raise OSError(error.errno, os.strerror(error.errno)) from error
