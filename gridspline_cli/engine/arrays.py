"""The engine's vocabulary of arrays."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

#: One array of coordinates for each axis.
Points = tuple[Floats, ...]
#: The order of the derivative along each axis.
Nu = tuple[int, ...]

#: Bytes in a cache line. A vector that straddles two takes twice as long to load.
CACHE_LINE = 64


def aligned(shape: tuple[int, ...]) -> Floats:
    """An empty array that starts on a cache line."""
    room = np.empty(prod(shape) + CACHE_LINE // 8)
    return room[-room.ctypes.data % CACHE_LINE // 8 :][: prod(shape)].reshape(shape)
