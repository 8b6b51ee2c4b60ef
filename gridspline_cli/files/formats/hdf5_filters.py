"""The three HDF5 filters that most NetCDF-4 files use: shuffle, deflate and a checksum.

HDF5 runs its filters on one thread, with a slow zlib. These functions do the same to the bytes of
one chunk: libdeflate inflates and ISA-L deflates, as each is the faster at that, and NumPy does the
rest. All three release the GIL.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import deflate
import numpy as np
from isal import isal_zlib

from gridspline_cli.engine import byte_planes
from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.execution.tiling import Region

#: HDF5's numbers for the filters.
DEFLATE, SHUFFLE, FLETCHER32 = 1, 2, 3

#: As fast as ISA-L's level 1, and within 4% of the size that zlib's level 1 gives; level 1 is not.
_ISAL_LEVEL = 2
_CHECKSUM_BYTES = 4
#: Fletcher's sums are taken modulo this.
_MODULUS = 0xFFFF
#: Words in a row of the checksum's table. A row's sum then fits 32 bits.
_ROW_WORDS = 4096


def decode_into(
    out: Array,
    stored: bytes,
    filters: Sequence[int],
    shape: Sequence[int],
    dtype: np.dtype[Any],
    part: Region,
) -> bool:
    """Put one `part` of a stored chunk into `out`, and say whether the chunk was sound.

    `filters` are those that were applied, in their order. `shape` and `dtype` are the chunk's, in
    the file's byte order. `out` has the shape of `part`, the machine's byte order, and a
    contiguous last axis.
    """
    size = prod(shape) * dtype.itemsize
    # A shuffle that is the last to be undone need be undone only for the part that is wanted.
    ends_shuffled = bool(filters) and filters[0] == SHUFFLE
    data = np.frombuffer(stored, np.uint8)
    for code in reversed(filters[1:] if ends_shuffled else filters):
        if code == DEFLATE:
            try:
                inflated = deflate.zlib_decompress(data.data, size + _CHECKSUM_BYTES)  # at most
            except deflate.DeflateError:
                return False
            data = np.frombuffer(inflated, np.uint8)
        elif code == SHUFFLE:
            data = _unshuffled(data, dtype.itemsize)
        else:
            data, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
            if not _matches_checksum(data, checksum):
                return False
    if len(data) != size:
        return False
    if ends_shuffled:
        planes = data.reshape(dtype.itemsize, *shape)[(slice(None), *part)]
        byte_planes.join(planes if dtype.isnative else planes[::-1], out)
    else:
        out[...] = data.view(dtype).reshape(shape)[part]
    return True


def shuffled(values: Array, shape: Sequence[int]) -> Array:
    """The bytes of a chunk of this `shape` as planes: every value's first byte, then its second...

    `values` fill the chunk from its first corner; at an edge of the variable, zeros fill the rest.

    >>> shuffled(np.array([0x0102, 0x0304], ">u2"), [3])
    array([[1, 3, 0],
           [2, 4, 0]], dtype=uint8)
    """
    allocate = np.empty if values.shape == tuple(shape) else np.zeros
    planes = allocate((values.itemsize, *shape), np.uint8)
    byte_planes.split(values, planes[(slice(None), *map(slice, values.shape))])
    return planes


def deflated(planes: Array) -> bytes:
    """Shuffled planes as one zlib stream, which is what HDF5's deflate filter stores.

    Each plane begins a block, and so gets its own code table. Exponents and last digits have
    little in common, and with one table for both a smooth field can take half as much again.
    """
    stream, parts = isal_zlib.compressobj(_ISAL_LEVEL), []
    for plane in planes:
        parts += [stream.compress(plane.reshape(-1).data), stream.flush(isal_zlib.Z_SYNC_FLUSH)]
    return b"".join([*parts, stream.flush()])


def _unshuffled(data: Array, itemsize: int) -> Array:
    """All of a chunk's bytes in their order. Any beyond the last whole value were not shuffled."""
    whole = len(data) - len(data) % itemsize
    result = np.empty_like(data)
    byte_planes.join(data[:whole].reshape(itemsize, -1), result[:whole].view(f"V{itemsize}"))
    result[whole:] = data[whole:]
    return result


def _matches_checksum(data: Array, checksum: Array) -> bool:
    """Check Fletcher's two sums of big-endian 16-bit words: the plain one, and that of its steps.

    In the second, the k-th word from the end counts k times. With the words in a table, k is a
    row's share plus a column's, so the sums of the rows and of the columns are all that is needed.
    """
    if len(checksum) < _CHECKSUM_BYTES:
        return False
    count = -(-len(data) // 2)
    rows = -(-count // _ROW_WORDS)
    padded = np.zeros(2 * rows * _ROW_WORDS, np.uint8)  # zeros in front change neither sum
    padded[len(padded) - 2 * count :][: len(data)] = data
    table = padded.view(">u2").reshape(rows, _ROW_WORDS)
    by_row = table.sum(axis=1, dtype=np.uint32).astype(np.int64) % _MODULUS
    by_column = table.sum(axis=0, dtype=np.int64) % _MODULUS
    first = int(by_row.sum())
    second = int(by_row @ np.arange(rows)[::-1]) * _ROW_WORDS
    second += int(by_column @ np.arange(_ROW_WORDS, 0, -1))
    expected = checksum.view("<u2").tolist()
    return all((a - b) % _MODULUS == 0 for a, b in zip((first, second), expected, strict=True))
