"""Reading NPY and NPZ files a region at a time. Nothing is ever unpickled."""

import io
import struct
import tokenize
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy_format

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, GridsplineError, listing
from gridspline_cli.fields.execution.tiling import Region
from gridspline_cli.fields.notes import note
from gridspline_cli.files.formats.archives import open_archive, unpacked_member
from gridspline_cli.files.formats.file_names import variable_name
from gridspline_cli.files.formats.lazy_array import LazyArray, axis_names
from gridspline_cli.files.formats.plain_arrays import apart_from_field, dims_from_shapes
from gridspline_cli.files.formats.raw_arrays import read_region

#: A compressed member can only be read from its start. One of this size is inflated again for each
#: read, in some 10 ms; a larger one is unpacked once, into the temporary folder.
_SMALL_MEMBER_BYTES = 4 << 20
#: The fixed part of a zip member's header. It ends with the lengths of the two parts that follow.
_ZIP_HEADER = struct.Struct("<26xHH")
_DAMAGE = (ValueError, EOFError, SyntaxError, tokenize.TokenError, struct.error)


class PickledArray(DataError):
    """An array holds Python objects. Loading them could run any code."""


class NpyArray(LazyArray):
    """The array in an NPY file, or in one member of an NPZ.

    Only the header is read at first. The file is opened anew for each read, so that threads and
    worker processes share nothing.
    """

    def __init__(self, path: Path, member: str | None = None) -> None:
        self.path, self.member = path.resolve(), member
        self.where = f"{member} in {path}" if member else str(path)
        #: Where the NPY content begins in the file, or None if it is compressed.
        self._offset, self._size = _extent(self.path, member)
        with self._opened(unpack=False) as file:
            before = file.tell()
            self.shape, self._is_fortran, self.dtype = _read_header(file)
            self._values_offset = file.tell()
        if self.dtype.hasobject:
            raise PickledArray(
                f"{self.where} holds pickled objects, which are never loaded; "
                "save an array of numbers instead"
            )
        needed = self._values_offset - before + prod(self.shape) * self.dtype.itemsize
        if self._size < needed:
            raise DataError(f"{self.where} is cut off: it has {self._size:,} of {needed:,} bytes")

    def read(self, region: Region) -> Array:
        # An array in Fortran order is its transpose in C order.
        step = -1 if self._is_fortran else 1
        with self._opened(unpack=self._size > _SMALL_MEMBER_BYTES) as file:
            shape = self.shape[::step]
            values = read_region(file, self._values_offset, shape, self.dtype, region[::step])
        return values.T if self._is_fortran else values

    @contextmanager
    def _opened(self, unpack: bool) -> Iterator[IO[bytes]]:
        """The content, at its start. If it is compressed, `unpack` asks for a copy on disk."""
        try:
            if self._offset is not None:
                with self.path.open("rb") as file:
                    file.seek(self._offset)
                    yield file
            elif unpack:
                with unpacked_member(self.path, str(self.member)).open("rb") as file:
                    yield file
            else:
                with open_archive(self.path) as archive, archive.open(str(self.member)) as stream:
                    yield stream
        except GridsplineError:
            raise
        except _DAMAGE as error:
            raise DataError(f"{self.where} is damaged or cut off ({error})") from error


def open_npy(path: Path, dims: Sequence[str]) -> xr.Dataset:
    """An array as a field, named after its file."""
    array = NpyArray(path)
    names = axis_names(dims, len(array.shape), path)
    return xr.Dataset({variable_name(path, names): array.variable(names)})


def open_npz(path: Path, dims: Sequence[str]) -> xr.Dataset:
    """An archive's arrays as one field."""
    arrays = npz_arrays(path)
    own_dims = dims_from_shapes({name: array.shape for name, array in arrays.items()}, dims, path)
    variables = {name: array.variable(own_dims[name]) for name, array in arrays.items()}
    return xr.Dataset(variables).set_coords(apart_from_field(own_dims))


def npz_arrays(path: Path) -> dict[str, NpyArray]:
    """An archive's arrays by name, without those that are pickled."""
    with open_archive(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
    arrays, refusals = {}, {}
    for member in members:
        name = member.removesuffix(".npy")
        try:
            arrays[name] = NpyArray(path, member)
        except PickledArray as error:
            refusals[name] = error
    if refusals and not arrays:
        raise next(iter(refusals.values()))
    if refusals:
        note(f"{path}: left out {listing(refusals)}, as pickled objects are never loaded")
    return arrays


def _extent(path: Path, member: str | None) -> tuple[int | None, int]:
    """The offset of NPY content in a file, or None if it is compressed; and its size."""
    if member is None:
        return 0, path.stat().st_size
    with open_archive(path) as archive, path.open("rb") as file:
        info = archive.getinfo(member)
        if info.compress_type != zipfile.ZIP_STORED:
            return None, info.file_size
        archive.open(info).close()  # which checks the header
        file.seek(info.header_offset)
        lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
        return file.tell() + sum(lengths), info.file_size


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """An array's shape, whether it is in Fortran order, and its type."""
    version, _ = npy_format.read_magic(file)
    if version == 1:
        return npy_format.read_array_header_1_0(file)
    if version == 2:
        return npy_format.read_array_header_2_0(file)
    if version != 3:
        raise ValueError(f"it claims the unknown NPY version {version}")
    # Version 3 is version 2 in UTF-8, and NumPy has no public reader for it. The header is a
    # Python literal, so it means the same with its other characters escaped.
    (length,) = struct.unpack("<I", file.read(4))
    header = file.read(length).decode().encode("ascii", "backslashreplace")
    return npy_format.read_array_header_2_0(io.BytesIO(struct.pack("<I", len(header)) + header))
