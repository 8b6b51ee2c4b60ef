"""Planes of bytes are a transposition of the numbers' bytes, on both paths."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gridspline_cli.engine import byte_planes


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">u2", "<f4", ">f4", "<f8"])
@pytest.mark.parametrize("shape", [(1,), (7, 131), (3, 4, 64)])
def test_split_and_join(path, dtype, shape):
    size = np.dtype(dtype).itemsize
    octets = np.random.default_rng(0).integers(256, size=(*shape, size), dtype="u1")
    numbers, planes = octets.view(dtype)[..., 0], np.empty((size, *shape), "u1")
    byte_planes.split(numbers, planes)
    assert_array_equal(planes, np.moveaxis(octets, -1, 0))
    joined = np.empty_like(numbers)
    byte_planes.join(planes, joined)
    assert joined.tobytes() == octets.tobytes()
    byte_planes.join(planes[::-1], joined)
    assert joined.tobytes() == octets[..., ::-1].tobytes()
