"""The engine's vocabulary of types."""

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
