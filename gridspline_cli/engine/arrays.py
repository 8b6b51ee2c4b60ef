"""The types of the arrays that the engine passes around, and memory that suits vector loads."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

#: One array of coordinates for each axis.
Points = tuple[Floats, ...]
#: The order of the derivative along each axis; all zeros is the value.
Nu = tuple[int, ...]

#: Bytes in a cache line. A vector that straddles two takes twice as long to load.
CACHE_LINE = 64
#: The types that the kernels can write.
RESULT_TYPES = (np.dtype(np.float32), np.dtype(np.float64))


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """An empty array that starts on a cache line."""
    count, size = prod(shape), np.dtype(dtype).itemsize
    room = np.empty(count + CACHE_LINE // size, dtype)
    return room[-room.ctypes.data % CACHE_LINE // size :][:count].reshape(shape)
