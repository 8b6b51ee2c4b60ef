"""Reading and writing the deflated chunks of NetCDF-4 variables on several threads.

HDF5 runs its filters on one thread, with a slow zlib. So h5py is asked only to fetch and store each
chunk's bytes, and the two usual filters are applied here. *Shuffle* lays the values out as planes:
every value's first byte, then every second byte, and so on. NumPy does that. *Deflate* compresses
the planes: libdeflate inflates and ISA-L deflates, as each is the faster at that. All three release
the GIL.

Start with `ChunkReader` or `ChunkWriter`.
"""

import os
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple

import deflate
import h5py
import numpy as np
from isal import isal_zlib

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.files.formats.netcdf.handles import LIBRARY_LOCK, SharedFile
from gridspline_cli.planning.blocks import Region, moved, shape_of


class ChunkPart(NamedTuple):
    """The values that one chunk and one region have in common."""

    #: The index in the variable of the chunk's first value, by which HDF5 knows the chunk.
    corner: tuple[int, ...]
    in_chunk: Region
    in_region: Region


def chunk_parts(region: Region, chunk_shape: Sequence[int]) -> Iterator[ChunkPart]:
    """Cut a region along the faces of the chunks, in the order in which those are stored.

    >>> [(p.corner, p.in_chunk) for p in chunk_parts((slice(3, 6),), [4])]
    [((0,), (slice(3, 4, None),)), ((4,), (slice(0, 2, None),))]
    """
    for spans in product(*map(_spans_by_chunk, region, chunk_shape)):
        yield ChunkPart(*zip(*spans, strict=True))


def _spans_by_chunk(span: slice, length: int) -> Iterator[tuple[int, slice, slice]]:
    """The three fields of a `ChunkPart` along one axis, for each chunk that the span meets."""
    for corner in range(span.start - span.start % length, span.stop, length):
        common = slice(max(corner, span.start), min(corner + length, span.stop))
        yield corner, moved(common, -corner), moved(common, -span.start)


def dataset_path(file: Any, group: str, name: str) -> bytes:
    """The path of a variable in a file that h5py has open, given as its `FileID`.

    A dimension is a dataset too. So a variable that has a dimension's name, but is not its
    coordinate, is stored under a longer one.
    """
    folder = group.rstrip("/")
    longer = f"{folder}/_nc4_non_coord_{name}".encode()
    return longer if file.links.exists(longer) else f"{folder}/{name}".encode()


# --- Reading

#: HDF5's numbers for the filters.
_DEFLATE, _SHUFFLE = 1, 2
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
    """Reads regions of one variable that is deflated, and perhaps shuffled first.

    Whatever is unusual is handed back to netCDF4, which thus has the last word on what the values
    are and on whether a chunk is damaged.
    """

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

        It cannot if it has another filter, such as a checksum; a type that HDF5 must convert; or
        fewer records than its unlimited dimension.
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
        batches = [parts[s] for s in ranges(len(parts), max(_BYTES_OF_A_TASK // chunk_bytes, 1))]
        in_threads(read_parts, batches, min(threads, max(_BYTES_UNDER_WAY // chunk_bytes, 1)))
        return values

    def _read_into(self, out: Array, part: ChunkPart) -> bool:
        """Decode a part into `out`, whose last axis is contiguous; False if that fails."""
        with LIBRARY_LOCK:
            try:
                skipped, data = self.file.handle(_OpenedFile).chunk(self.path_in_file, part)
            except (*_H5PY_ERRORS, MemoryError):  # h5py may take any size for an unwritten chunk
                return False
        # Bit k of `skipped` says that filter k was left out for this chunk.
        applied = [code for k, code in enumerate(self.filters) if not skipped >> k & 1]
        size = prod(self.chunk_shape) * self.dtype.itemsize
        if _DEFLATE in applied:
            try:
                data = deflate.zlib_decompress(data, size)
            except deflate.DeflateError:
                return False
        if len(data) != size:
            return False
        if _SHUFFLE not in applied:
            out[...] = np.frombuffer(data, self.dtype).reshape(self.chunk_shape)[part.in_chunk]
            return True
        planes = np.frombuffer(data, np.uint8).reshape(-1, *self.chunk_shape)[:, *part.in_chunk]
        each_byte = out[..., None].view(np.uint8)
        # A plane at a time is thrice as fast as a transpose.
        for byte, plane in enumerate(planes if self.dtype.isnative else planes[::-1]):
            each_byte[..., byte] = plane
        return True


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
            filters in ((_DEFLATE,), (_SHUFFLE, _DEFLATE))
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


# --- Writing

#: As fast as ISA-L's level 1, and within 4% of the size that zlib's level 1 gives; level 1 is not.
_ISAL_LEVEL = 2
#: Chunks that may wait for each thread, so that none is idle while the caller computes or writes.
_CHUNKS_A_THREAD = 2
#: More would only hold memory: one thread shuffles and stores about as fast as this many deflate.
_MOST_THREADS = 8
#: Enough for the chunks that one region begins and the next few finish, which is the usual case.
MEMORY_BYTES = 32 << 20


class PartialChunks:
    """Collects the parts of output chunks until each chunk is whole, in bounded memory.

    Parts beyond `MEMORY_BYTES` wait in a nameless file in `folder`, which the system removes
    however the process ends. To store a chunk and rewrite it later would leave holes in the output.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._overflow: IO[bytes] | None = None
        #: Each part's place in its chunk, with its values or else their offset in the overflow.
        self._parts: defaultdict[Hashable, list[tuple[Region, Array | int]]] = defaultdict(list)
        self._counts: Counter[Hashable] = Counter()
        self._bytes_held = self._overflow_end = self._parts_in_overflow = 0

    def add(self, key: Hashable, shape: Sequence[int], part: Region, values: Array) -> Array | None:
        """Take one part of the chunk `key`, and return the chunk if that completes it."""
        if values.size == prod(shape):
            return values
        self._counts[key] += values.size
        if self._counts[key] != prod(shape):
            self._parts[key].append((part, self._keep(values)))
            return None
        del self._counts[key]
        chunk = np.empty(shape, values.dtype)
        chunk[part] = values
        for earlier, kept in self._parts.pop(key):
            chunk[earlier] = self._release(kept, shape_of(earlier), chunk)
        return chunk

    def unfinished(self) -> list[Hashable]:
        """The chunks that are begun but not whole."""
        return list(self._counts)

    def close(self) -> None:
        if self._overflow is not None:
            self._overflow.close()

    def _keep(self, values: Array) -> Array | int:
        if self._bytes_held + values.nbytes <= MEMORY_BYTES:
            self._bytes_held += values.nbytes
            return values.copy()
        if self._overflow is None:
            self._overflow = TemporaryFile(dir=self._folder)  # noqa: SIM115
        offset = self._overflow.seek(self._overflow_end)
        self._overflow_end += self._overflow.write(np.ascontiguousarray(values).data)
        self._parts_in_overflow += 1
        return offset

    def _release(self, kept: Array | int, shape: Sequence[int], chunk: Array) -> Array:
        if not isinstance(kept, int):
            self._bytes_held -= kept.nbytes
            return kept
        assert self._overflow is not None
        self._overflow.seek(kept)
        data = self._overflow.read(prod(shape) * chunk.itemsize)
        self._parts_in_overflow -= 1
        if not self._parts_in_overflow:
            self._overflow_end = 0  # its space is used again
        return np.frombuffer(data, chunk.dtype).reshape(shape)


def shuffled(values: Array, shape: Sequence[int]) -> Array:
    """The bytes of a chunk of this `shape`, as planes.

    `values` fill the chunk from its first corner; at an edge of the variable, zeros fill the rest.

    >>> shuffled(np.array([0x0102, 0x0304], ">u2"), [3])
    array([[1, 3, 0],
           [2, 4, 0]], dtype=uint8)
    """
    allocate = np.empty if values.shape == tuple(shape) else np.zeros
    planes = allocate((values.itemsize, *shape), np.uint8)
    each_byte = values[..., None].view(np.uint8)
    for byte, plane in enumerate(planes):
        plane[tuple(map(slice, values.shape))] = each_byte[..., byte]
    return planes


def deflated(planes: Array) -> bytes:
    """Shuffled planes as one zlib stream, which is what HDF5's deflate filter stores.

    Each plane begins a zlib block, and so gets its own code table. Exponents and last digits have
    little in common, and with one table for both a smooth field can take half as much again.
    """
    stream, parts = isal_zlib.compressobj(_ISAL_LEVEL), []
    for plane in planes:
        parts += [stream.compress(plane.reshape(-1).data), stream.flush(isal_zlib.Z_SYNC_FLUSH)]
    return b"".join([*parts, stream.flush()])


class ChunkWriter:
    """Fills a file that netCDF4 has defined. `shapes` has each variable's final shape, by name.

    A chunk is shuffled, deflated and stored once, when all its values have come. The file is what
    HDF5 would have written. h5py and netCDF4 each bring their own HDF5, so netCDF4 must have closed
    the file.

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
