"""Writing an NPY file a region at a time."""

from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.execution.tiling import Region
from gridspline_cli.files.formats.raw_arrays import byte_runs


class NpyWriter:
    """An NPY file that is filled a region at a time."""

    def __init__(self, file: IO[bytes], shape: Sequence[int], dtype: np.dtype[Any]) -> None:
        self.file, self.shape, self.dtype = file, tuple(map(int, shape)), dtype
        write_header(file, self.shape, dtype)
        self.start = file.tell()

    def write(self, region: Region, values: Array) -> None:
        """Store the values of one region."""
        for offset, run in byte_runs(self.shape, region, np.ascontiguousarray(values, self.dtype)):
            self.file.seek(self.start + offset)
            self.file.write(run)


def write_header(file: IO[bytes], shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Begin an NPY file in C order."""
    descr = npy_format.dtype_to_descr(dtype)
    npy_format.write_array_header_1_0(
        file, {"descr": descr, "fortran_order": False, "shape": shape}
    )
