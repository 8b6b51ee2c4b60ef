"""Numbers as planes of bytes: every number's first byte, then every second byte, and so on.

Compressed formats store them so. NumPy moves one byte at a time here, which takes almost as long
as inflating does, so large jobs turn to a routine.
"""

import sys

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array

#: What a routine saves on each byte.
_BYTE_SECONDS = 3e-10


def join(planes: Array, numbers: Array) -> None:
    """Make `planes[k]` byte k of each of the `numbers`, whose last axis is contiguous."""
    if not _with_routine("join_planes", planes, numbers):
        each_byte = numbers[..., None].view(np.uint8)
        for byte, plane in enumerate(planes):  # thrice as fast as a transpose
            each_byte[..., byte] = plane


def split(numbers: Array, planes: Array) -> None:
    """The reverse of `join`."""
    if not _with_routine("split_planes", planes, numbers):
        each_byte = numbers[..., None].view(np.uint8)
        for byte, plane in enumerate(planes):
            plane[...] = each_byte[..., byte]


def _with_routine(name: str, planes: Array, numbers: Array) -> bool:
    """Do the work with the routine of this name and say so, if it fits the arrays and pays."""

    def loader() -> int:
        from gridspline_cli.engine.kernels import byte_planes, routines

        return routines.routine(getattr(byte_planes, name), numbers.itemsize)

    is_contiguous = numbers.flags.c_contiguous and planes[0].flags.c_contiguous
    if not is_contiguous or numbers.itemsize not in (2, 4, 8) or sys.byteorder != "little":
        return False
    seconds = numbers.nbytes * _BYTE_SECONDS
    if (address := handover.load(name, seconds, loader, needs_numba=False)) is None:
        return False
    from gridspline_cli.engine.kernels.routines import run

    run(address, [numbers.size, numbers, planes, planes.strides[0]])
    return True
