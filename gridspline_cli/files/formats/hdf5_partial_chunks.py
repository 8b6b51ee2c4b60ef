"""Collecting the parts of output chunks until each is whole, in bounded memory."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from math import prod
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.execution.tiling import Region, shape_of

#: Enough for the chunks that one region begins and the next few finish, which is the usual case.
MEMORY_BYTES = 32 << 20


class PartialChunks:
    """The parts that have come of unfinished chunks.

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
