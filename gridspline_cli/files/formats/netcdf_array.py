"""The values of one NetCDF variable, read on need: by netCDF4, or chunk by chunk if deflated."""

from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import DataError
from gridspline_cli.fields.execution.tiling import Region, shape_of
from gridspline_cli.files.formats.lazy_array import LazyArray
from gridspline_cli.files.formats.netcdf_handles import LIBRARY_LOCK, SharedFile, open_with_netcdf4

if TYPE_CHECKING:
    from gridspline_cli.files.formats.hdf5_chunk_reader import ChunkReader

#: Blocks follow the chunks, so a larger cache would only hold memory, in every open variable.
_CHUNK_CACHE_BYTES = 1 << 20
#: In smaller chunks, Python's work for each one outweighs the faster inflating.
LEAST_CHUNK_BYTES = 16 << 10
#: netCDF4 inflates this much in the 20 ms that h5py takes to import, so small jobs do without it.
BYTES_BEFORE_H5PY = 4 << 20

#: How much this process has been asked to inflate, over all files.
_inflated_bytes = 0


class NetcdfArray(LazyArray):
    """A variable's stored numbers, in the machine's byte order. It can be pickled.

    `stored` is the `netCDF4.Variable`, which is not kept. `deflated_chunk` is the shape of its
    chunks if it is deflated, and `threads` says how many may inflate them (None: all).
    """

    def __init__(
        self,
        file: SharedFile,
        stored: Any,
        dtype: np.dtype[Any],
        deflated_chunk: tuple[int, ...] | None,
        threads: int | None,
    ) -> None:
        self.file, self.group, self.name = file, stored.group().path, stored.name
        self.shape, self.dtype = stored.shape, dtype
        self._chunk_bytes = prod(deflated_chunk) * dtype.itemsize if deflated_chunk else 0
        self._threads = threads

    def read(self, region: Region) -> Array:
        if self._chunk_reader_pays(region) and (reader := self._chunk_reader):
            return reader.read(region, thread_count(self._threads), self._read_with_netcdf4)
        return self._read_with_netcdf4(region)

    def _chunk_reader_pays(self, region: Region) -> bool:
        global _inflated_bytes
        if self.dtype.kind not in "iuf" or self._chunk_bytes < LEAST_CHUNK_BYTES:
            return False
        _inflated_bytes += max(prod(shape_of(region)) * self.dtype.itemsize, self._chunk_bytes)
        return _inflated_bytes > BYTES_BEFORE_H5PY

    @cached_property
    def _chunk_reader(self) -> "ChunkReader | None":
        from gridspline_cli.files.formats.hdf5_chunk_reader import ChunkReader

        return ChunkReader.of(self.file, self.group, self.name, self.shape, self.dtype)

    def _read_with_netcdf4(self, region: Region) -> Array:
        try:
            with LIBRARY_LOCK:
                group = self.file.handle(open_with_netcdf4)
                for name in filter(None, self.group.split("/")):
                    group = group.groups[name]
                stored = group.variables[self.name]
                is_hdf5 = group.data_model.startswith("NETCDF4")
                if is_hdf5 and stored.get_var_chunk_cache()[0] > _CHUNK_CACHE_BYTES:
                    stored.set_var_chunk_cache(_CHUNK_CACHE_BYTES)
                return raw_values(stored, region).astype(self.dtype, copy=False)
        except (RuntimeError, OSError) as error:
            raise DataError(
                f"{self.name} in {self.file.path} cannot be read ({error}); "
                "the file may be damaged, so fetch it again"
            ) from error


def raw_values(stored: Any, region: Region = ()) -> Array:
    """A region of a `netCDF4.Variable`, or all of it, with nothing masked, scaled or joined."""
    stored.set_auto_maskandscale(False)
    stored.set_auto_chartostring(False)
    return np.asarray(stored[region or ...])
