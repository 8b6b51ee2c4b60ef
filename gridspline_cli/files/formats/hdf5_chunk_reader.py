"""Reading a deflated NetCDF-4 variable a chunk at a time, and inflating on all threads.

h5py only fetches the stored bytes. Whatever is unusual is handed back to netCDF4, which thus has
the last word on what the values are and on whether a chunk is damaged.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import in_threads
from gridspline_cli.fields.execution.tiling import Region, moved, shape_of
from gridspline_cli.files.formats.hdf5_chunks import ChunkPart, chunk_parts, dataset_path
from gridspline_cli.files.formats.hdf5_filters import DEFLATE, FLETCHER32, SHUFFLE, decode_into
from gridspline_cli.files.formats.netcdf_handles import LIBRARY_LOCK, SharedFile

#: The chunks that are being inflated at one moment take about twice this, on any number of cores.
_BYTES_UNDER_WAY = 64 << 20
#: A thread is handed this much at once, since a handover costs as much as inflating 100 kB.
_BYTES_OF_A_TASK = 1 << 20
#: NumPy gives a single byte no order, but HDF5 does.
_BIG_ENDIAN_BYTES = (h5py.h5t.STD_I8BE, h5py.h5t.STD_U8BE)
#: What h5py raises, depending on its version and on the fault.
_H5PY_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError)


@dataclass(frozen=True)
class ChunkReader:
    """Reads regions of one variable whose filters are all known."""

    file: SharedFile
    path_in_file: bytes
    #: The type in the file's byte order.
    dtype: np.dtype[Any]
    chunk_shape: tuple[int, ...]
    #: HDF5's numbers of the filters, in the order in which they were applied.
    filters: tuple[int, ...]

    @classmethod
    def of(
        cls, file: SharedFile, group: str, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> "ChunkReader | None":
        """The reader of a variable that netCDF4 sees with this shape and type, if it can have one.

        It cannot if it has another filter, a type that HDF5 must convert, or fewer records than
        its unlimited dimension.
        """
        with LIBRARY_LOCK:
            try:
                storage = file.handle(_OpenedFile).storage(group, name, shape, dtype)
            except _H5PY_ERRORS:
                return None
        return cls(file, *storage) if storage else None

    def read(self, region: Region, threads: int, fallback: Callable[[Region], Array]) -> Array:
        """The values of a region. `fallback` reads those of any unwritten or unsound chunk."""
        values = np.empty(shape_of(region), self.dtype.newbyteorder("="))

        def read_parts(parts: list[ChunkPart]) -> None:
            for part in parts:
                if not self._read_into(values[part.in_region], part):
                    values[part.in_region] = fallback(tuple(map(moved, part.in_chunk, part.corner)))

        parts = list(chunk_parts(region, self.chunk_shape))
        chunk_bytes = prod(self.chunk_shape) * self.dtype.itemsize
        each = max(_BYTES_OF_A_TASK // chunk_bytes, 1)
        tasks = [parts[start : start + each] for start in range(0, len(parts), each)]
        in_threads(read_parts, tasks, min(threads, max(_BYTES_UNDER_WAY // chunk_bytes, 1)))
        return values

    def _read_into(self, out: Array, part: ChunkPart) -> bool:
        with LIBRARY_LOCK:
            try:
                skipped, stored = self.file.handle(_OpenedFile).chunk(self.path_in_file, part)
            except (*_H5PY_ERRORS, MemoryError):  # h5py may take any size for an unwritten chunk
                return False
        # Bit k of `skipped` says that filter k was left out for this chunk.
        applied = [code for k, code in enumerate(self.filters) if not skipped >> k & 1]
        return decode_into(out, stored, applied, self.chunk_shape, self.dtype, part.in_chunk)


class _OpenedFile:
    """A file that h5py has open for reading, with the datasets that have been asked for.

    Its methods are called under `LIBRARY_LOCK`, and hand out no object of h5py's. To drop such an
    object is a call into HDF5, which would then be made without the lock, and damage the heap.
    An `h5py.File` would take twice as long to open and close, which tells in a long series.
    """

    def __init__(self, path: Path) -> None:
        self._file = h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY)
        self._datasets: dict[bytes, Any] = {}

    def storage(
        self, group: str, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> tuple[bytes, np.dtype[Any], tuple[int, ...], tuple[int, ...]] | None:
        """A variable's path, stored type, chunk shape and filters, if `ChunkReader` can read it."""
        path = dataset_path(self._file, group, name)
        dataset = self._dataset(path)
        stored, settings = dataset.dtype, dataset.get_create_plist()
        filters = tuple(settings.get_filter(k)[0] for k in range(settings.get_nfilters()))
        is_usual = (
            set(filters) <= {DEFLATE, SHUFFLE, FLETCHER32}
            and dataset.shape == shape
            and stored.newbyteorder("=") == dtype
            and dataset.get_type() in (h5py.h5t.py_create(stored), *_BIG_ENDIAN_BYTES)
        )
        return (path, stored, settings.get_chunk(), filters) if is_usual else None

    def chunk(self, path: bytes, part: ChunkPart) -> tuple[int, bytes]:
        """The mask of the filters that were skipped for a part's chunk, and its stored bytes."""
        return self._dataset(path).read_direct_chunk(part.corner)

    def close(self) -> None:
        """Let go of h5py's objects, which closes them. Their own `close` searches all others."""
        self._datasets.clear()
        del self._file

    def _dataset(self, path: bytes) -> Any:
        if path not in self._datasets:
            self._datasets[path] = h5py.h5d.open(self._file, path)
        return self._datasets[path]
