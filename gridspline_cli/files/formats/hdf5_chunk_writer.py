"""Filling a NetCDF-4 file that netCDF4 has defined, and deflating its chunks on all threads.

A chunk is shuffled, deflated and stored once, when all its values have come. The file is what HDF5
would have written. h5py and netCDF4 each bring their own HDF5, so netCDF4 must have closed it.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.execution.tiling import Region
from gridspline_cli.files.formats.hdf5_chunks import chunk_parts, dataset_path
from gridspline_cli.files.formats.hdf5_filters import deflated, shuffled
from gridspline_cli.files.formats.hdf5_partial_chunks import PartialChunks
from gridspline_cli.files.formats.netcdf_handles import LIBRARY_LOCK

#: Chunks that may wait for each thread, so that none is idle while the caller computes or writes.
_CHUNKS_A_THREAD = 2
#: More would only hold memory: one thread shuffles and stores about as fast as this many deflate.
_MOST_THREADS = 8


class ChunkWriter:
    """Writes regions of the root's variables, given with their final `shapes`, by name.

    A variable that has any filter must have shuffle and then deflate, as netCDF4 defines them.
    Each value must be written once, and the arrays may be reused as soon as `write` returns.
    """

    def __init__(self, path: Path, shapes: Mapping[str, Sequence[int]], threads: int) -> None:
        self._threads = min(threads, _MOST_THREADS)
        #: The chunks that are being deflated, in the order in which they will be stored.
        self._waiting: deque[tuple[Any, tuple[int, ...], Future[bytes]]] = deque()
        with LIBRARY_LOCK, ExitStack() as stack:
            file = stack.enter_context(h5py.File(path, "r+"))
            self._datasets = {name: file[dataset_path(file.id, "/", name)] for name in shapes}
            for name, dataset in self._datasets.items():
                if dataset.shape != tuple(shapes[name]):  # an unlimited dimension begins empty
                    dataset.resize(shapes[name])
            self._partial = PartialChunks(path.parent)
            stack.callback(self._partial.close)
            self._pool = ThreadPoolExecutor(self._threads)
            stack.callback(self._pool.shutdown, cancel_futures=True)
            self._resources = stack.pop_all()

    def write(self, name: str, region: Region, values: Array) -> None:
        """Store one region, whose values have the variable's type and the region's shape."""
        dataset = self._datasets[name]
        with LIBRARY_LOCK:
            if not dataset.compression:
                dataset[region] = values
                return
            shape, chunk_shape = dataset.shape, dataset.chunks
        for part in chunk_parts(region, chunk_shape):
            ends = zip(chunk_shape, shape, part.corner, strict=True)
            within_variable = [min(length, size - start) for length, size, start in ends]
            key = (name, part.corner)
            whole = self._partial.add(key, within_variable, part.in_chunk, values[part.in_region])
            if whole is not None:
                self._store_until(_CHUNKS_A_THREAD * self._threads - 1)
                stream = self._pool.submit(deflated, shuffled(whole, chunk_shape))
                self._waiting.append((dataset, part.corner, stream))

    def finish(self) -> None:
        """Store the last chunks."""
        self._store_until(0)
        if unfinished := self._partial.unfinished():
            raise AssertionError(f"some values were not written exactly once: {unfinished[0]}")

    def close(self) -> None:
        """Close the file, finished or not."""
        with LIBRARY_LOCK:
            # To drop an object of h5py's is a call into HDF5, so it too is done under the lock.
            self._waiting.clear()
            self._datasets.clear()
            self._resources.close()

    def _store_until(self, most_waiting: int) -> None:
        while len(self._waiting) > most_waiting:
            dataset, corner, stream = self._waiting.popleft()
            data = stream.result()
            with LIBRARY_LOCK:
                dataset.id.write_direct_chunk(corner, data)
