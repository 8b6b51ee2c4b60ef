"""Reading NPY and NPZ files, and writing NPY, a region at a time. Nothing is ever unpickled.

Start with `open_npy`, `open_npz` or `NpyWriter`. All seek to the bytes of a region. Memory maps are
avoided: their pages would count against the process whatever ``--memory`` says.
"""

import io
import struct
import tokenize
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy_format

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, GridsplineError, listing
from gridspline_cli.files.formats.archives import open_archive, unpacked_member, verify_member
from gridspline_cli.files.formats.declared_sizes import check_member, check_variable
from gridspline_cli.files.formats.lazy_array import LazyArray, axis_names, dims_from_shapes
from gridspline_cli.files.formats.text_encoding import variable_name
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import Region, shape_of

# --- The bytes of a region, in an array that is stored in C order

#: Reading this many unwanted bytes costs about as much as one more seek and read from Python.
_SKIP_BYTES = 16 << 10
#: Enough to make the cost of a call negligible, and little beside a block.
_SCRATCH_BYTES = 4 << 20


def _read_region(
    file: Any, start: int, shape: Sequence[int], dtype: np.dtype[Any], region: Region
) -> Array:
    """The values in `region` of the array that begins at byte `start`; `EOFError` if it is cut off.

    A region that cuts the last axes lies in many short spans of bytes. So the trailing axes that
    together take at most `_SKIP_BYTES` count as one *row*. Rows are read whole, many at once, into
    a scratch array, and cut there.
    """

    def filled(part: Region) -> Array:
        values = np.empty(shape_of(part), dtype)
        for offset, span in _byte_spans(shape, part, values):
            file.seek(start + offset)
            if file.readinto(span) != len(span):
                raise EOFError("it ends within its values")
        return values

    row_axis = len(shape)  # the first axis of a row
    while row_axis > 1 and prod(shape[row_axis - 1 :]) * dtype.itemsize <= _SKIP_BYTES:
        row_axis -= 1
    row_shape = tuple(shape[row_axis:])
    if tuple(shape_of(region[row_axis:])) == row_shape:
        return filled(region)

    values = np.empty(shape_of(region), dtype)
    *outer, rows = region[:row_axis]
    whole_row = [slice(0, size) for size in row_shape]
    batch = _SCRATCH_BYTES // (prod(row_shape) * dtype.itemsize)
    for index in np.ndindex(values.shape[: len(outer)]):
        place = [slice(r.start + i, r.start + i + 1) for r, i in zip(outer, index, strict=True)]
        for first in range(rows.start, rows.stop, batch):
            scratch = filled((*place, slice(first, min(first + batch, rows.stop)), *whole_row))
            wanted = scratch.reshape(-1, *row_shape)[:, *region[row_axis:]]
            values[index][first - rows.start :][:batch] = wanted
    return values


def _byte_spans(shape: Sequence[int], region: Region, values: Array) -> Iterator[tuple[int, Any]]:
    """Pair each unbroken span of a region's bytes in the file with the same bytes in `values`.

    `values` is contiguous, and has the region's shape. Each item is an offset from the start of
    the file's array, and a view of `values` to read into or to write. A span covers the last axis
    that the region cuts and the whole axes after it, so each index of the others has one.
    """
    if not values.size:
        return
    partial_axes = [axis for axis, size in enumerate(shape) if values.shape[axis] < size]
    span_axis = max(partial_axes, default=0)
    strides = [prod(shape[axis + 1 :]) * values.itemsize for axis in range(len(shape))]
    outer_offsets = [
        range(part.start * stride, part.stop * stride, stride)
        for part, stride in zip(region[:span_axis], strides, strict=False)
    ]
    span_start = region[span_axis].start * strides[span_axis] if region else 0
    spans = values.reshape(prod(map(len, outer_offsets)), -1).view(np.uint8)
    for offsets, span in zip(product(*outer_offsets), spans, strict=True):
        yield span_start + sum(offsets), span.data


# --- Reading

#: A compressed member can only be read from its start. One of this size is inflated again for each
#: read, in some 10 ms; a larger one is unpacked once, into the temporary folder.
_SMALL_MEMBER_BYTES = 4 << 20
#: The fixed part of a zip member's header. It ends with the lengths of the two parts that follow.
_ZIP_HEADER = struct.Struct("<26xHH")
#: NumPy refuses a header of a tenth of this, but only after it has read it all.
_MOST_HEADER_BYTES = 100_000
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
        check_variable(path, member or "the array", self.shape, self.dtype)

    def read(self, region: Region) -> Array:
        unpack = self._offset is None and self._size > _SMALL_MEMBER_BYTES
        if unpack:  # which verifies it too
            check_member(self.path, str(self.member), self._size)
        elif self.member:
            verify_member(self.path, self.member)
        # An array in Fortran order is its transpose in C order.
        step = -1 if self._is_fortran else 1
        with self._opened(unpack) as file:
            shape = self.shape[::step]
            values = _read_region(file, self._values_offset, shape, self.dtype, region[::step])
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
    own_dims, apart = dims_from_shapes({name: a.shape for name, a in arrays.items()}, dims, path)
    variables = {name: array.variable(own_dims[name]) for name, array in arrays.items()}
    return xr.Dataset(variables).set_coords(apart)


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
    if version not in (2, 3):
        raise ValueError(f"it claims the unknown NPY version {version}")
    # Version 3 is version 2 in UTF-8, and NumPy has no public reader for it. The header is a
    # Python literal, so it means the same with its other characters escaped.
    (length,) = struct.unpack("<I", file.read(4))
    if length > _MOST_HEADER_BYTES:
        raise ValueError(f"it claims a header of {length:,} bytes")
    text = file.read(length).decode("utf-8" if version == 3 else "latin-1")
    header = text.encode("ascii", "backslashreplace")
    return npy_format.read_array_header_2_0(io.BytesIO(struct.pack("<I", len(header)) + header))


# --- Writing


class NpyWriter:
    """An NPY file that is filled a region at a time."""

    def __init__(self, file: IO[bytes], shape: Sequence[int], dtype: np.dtype[Any]) -> None:
        self.file, self.shape, self.dtype = file, tuple(map(int, shape)), dtype
        write_header(file, self.shape, dtype)
        self.start = file.tell()

    def write(self, region: Region, values: Array) -> None:
        """Store the values of one region."""
        for offset, span in _byte_spans(
            self.shape, region, np.ascontiguousarray(values, self.dtype)
        ):
            self.file.seek(self.start + offset)
            self.file.write(span)


def write_header(file: IO[bytes], shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Begin an NPY file in C order."""
    header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(file, header)
