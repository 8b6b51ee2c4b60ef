"""Reading NPY and NPZ files a region at a time. Nothing is mapped, or unpickled."""

import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import product
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy_format

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.execution.tiling import Region, shape_of
from gridspline_cli.fields.notes import warn
from gridspline_cli.files.formats.file_names import variable_name
from gridspline_cli.files.formats.lazy_array import LazyArray, axis_names

#: Reading this many bytes that are not wanted costs less than skipping them.
_SKIP_BYTES = 16 << 10
_SCRATCH_BYTES = 4 << 20
_FAULTS = (ValueError, EOFError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error)


class NpyArray(LazyArray):
    """The array in an NPY file, or in one member of an NPZ."""

    def __init__(self, path: Path, member: str | None = None) -> None:
        self.path, self.member = path.resolve(), member
        self.where = f"{member} in {path}" if member else str(path)
        self._member_start: int | None = None
        size = path.stat().st_size
        if member:
            with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
                info = archive.getinfo(member)
                size = info.file_size
                if info.compress_type == zipfile.ZIP_STORED:  # so it can be read in place
                    raw.seek(info.header_offset + 26)
                    lengths = np.frombuffer(raw.read(4), "<u2")
                    self._member_start = info.header_offset + 30 + int(lengths.sum())
        with self._opened() as file:
            before = file.tell()
            is_first = npy_format.read_magic(file) == (1, 0)
            read = (
                npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0
            )
            self.shape, self.is_fortran, self.dtype = read(file)
            self.start = file.tell()
        if self.dtype.hasobject:
            raise DataError(
                f"{self.where} holds pickled objects, which are never loaded; "
                "save an array of numbers instead"
            )
        if size < (needed := self.start - before + prod(self.shape) * self.dtype.itemsize):
            raise DataError(f"{self.where} is cut off: it has {size:,} of {needed:,} bytes")

    def read(self, region: Region) -> Array:
        step = -1 if self.is_fortran else 1
        region, shape, size = region[::step], self.shape[::step], self.dtype.itemsize
        values = np.empty(shape_of(region), self.dtype)
        # Short rows are read whole, a few at a time, and cut afterwards.
        inner = next(a for a in range(len(shape) + 1) if prod(shape[a:]) * size <= _SKIP_BYTES)
        inner = max(inner, 1)
        with self._opened(for_data=True) as file:
            if values.shape[inner:] == shape[inner:]:
                self._fill(file, shape, region, values)
                return values.T if self.is_fortran else values
            row_bytes = prod(shape[inner:]) * size
            whole = tuple(slice(0, n) for n in shape[inner:])
            count = max(_SCRATCH_BYTES // row_bytes, 1)
            for index in np.ndindex(values.shape[: inner - 1]):
                outer = tuple(
                    slice(r.start + i, r.start + i + 1) for r, i in zip(region, index, strict=False)
                )
                along = region[inner - 1]
                for start in range(along.start, along.stop, count):
                    rows = slice(start, min(start + count, along.stop))
                    scratch = np.empty((rows.stop - start, *shape[inner:]), self.dtype)
                    self._fill(file, shape, (*outer, rows, *whole), scratch)
                    values[index][start - along.start :][:count] = scratch[:, *region[inner:]]
        return values.T if self.is_fortran else values

    def _fill(self, file: Any, shape: Sequence[int], region: Region, values: Array) -> None:
        for offset, run in byte_runs(shape, region, values):
            file.seek(self.start + offset)
            if file.readinto(run) != len(run):
                raise DataError(f"{self.where} is cut off")

    @contextmanager
    def _opened(self, for_data: bool = False) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            try:
                is_large = (
                    prod(self.shape) * self.dtype.itemsize > _SCRATCH_BYTES if for_data else False
                )
                if self.member and self._member_start is None and is_large:
                    folder = _inflated(self.path, self.member, self.path.stat().st_mtime_ns)
                    yield stack.enter_context(Path(folder.name, "array").open("rb"))
                elif self.member and self._member_start is None:
                    archive = stack.enter_context(zipfile.ZipFile(self.path))
                    yield stack.enter_context(archive.open(self.member))
                else:
                    file = stack.enter_context(self.path.open("rb"))
                    file.seek(self._member_start or 0)
                    yield file
            except DataError:
                raise
            except _FAULTS as error:
                raise DataError(f"{self.where} is damaged or cut off ({error})") from error


def open_npy(path: Path, dims: Sequence[str]) -> xr.Dataset:
    """An array, named after its file."""
    array = NpyArray(path)
    names = axis_names(dims, len(array.shape), path)
    return xr.Dataset({variable_name(path, names): array.variable(names)})


def npz_arrays(path: Path) -> dict[str, NpyArray]:
    """An archive's arrays."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
    except zipfile.BadZipFile as error:
        raise DataError(f"{path} is damaged or cut off ({error})") from error
    if not members:
        raise DataError(
            f"{path} is a zip archive, but holds no NumPy arrays; save it as CSV or NPZ"
        )
    return {name.removesuffix(".npy"): NpyArray(path, name) for name in members}


def open_npz(path: Path, dims: Sequence[str]) -> xr.Dataset:
    """An archive's fields. A 1-D array that is named as an axis holds its nodes."""
    arrays = npz_arrays(path)
    shape = max((array.shape for array in arrays.values()), key=lambda s: (len(s), prod(s)))
    vectors = {name: array.shape[0] for name, array in arrays.items() if len(array.shape) == 1}
    if not dims and len(shape) > 1:  # lengths may tell which vector belongs to which axis
        fitting = [[name for name, n in vectors.items() if n == size] for size in shape]
        if all(len(names) == 1 for names in fitting) and len(set(shape)) == len(shape):
            dims = [names[0] for names in fitting]
        elif maybe := [name for name, size in vectors.items() if size in shape]:
            warn(f"{path}: if {listing(maybe)} hold nodes, give --dims with their order")
    names, variables = axis_names(dims, len(shape), path), {}
    for name, array in arrays.items():
        rank = len(array.shape)
        if name in names:
            if array.shape != (size := shape[names.index(name)],):
                raise DataError(
                    f"{array.where} has shape {array.shape}, but its axis has {size} nodes"
                )
            own = [name]
        elif array.shape == shape:
            own = names
        elif rank > 1 and (array.shape == shape[-rank:]) != (array.shape == shape[:rank]):
            own = names[-rank:] if array.shape == shape[-rank:] else names[:rank]
        else:
            own = [f"{name}_{axis}" for axis in range(rank)]
        variables[name] = array.variable(own)
    apart = [n for n, v in variables.items() if set(v.dims).isdisjoint(names)]
    return xr.Dataset(variables).set_coords(apart)


@cache
def _inflated(path: Path, member: str, modified: int) -> Any:
    """A temporary folder that holds a compressed member, since one cannot be read in parts."""
    folder = TemporaryDirectory(prefix="gridspline-")
    with zipfile.ZipFile(path) as archive, Path(folder.name, "array").open("wb") as file:
        shutil.copyfileobj(archive.open(member), file, _SCRATCH_BYTES)
    return folder


def byte_runs(shape: Sequence[int], region: Region, values: Array) -> Iterator[tuple[int, Any]]:
    """The stretches of a file that a region covers: their offsets, and bytes in `values`."""
    if not values.size:
        return
    cut = [
        a
        for a, (rows, size) in enumerate(zip(region, shape, strict=True))
        if rows.stop - rows.start < size
    ]
    last = max(cut, default=0)
    strides = [prod(shape[a + 1 :]) * values.itemsize for a in range(len(shape))]
    offsets = [
        range(r.start * s, r.stop * s, s) for r, s in zip(region[:last], strides, strict=False)
    ]
    start = region[last].start * strides[last] if region else 0
    runs = values.reshape(prod(map(len, offsets)), -1).view(np.uint8)
    for parts, run in zip(product(*offsets), runs, strict=True):
        yield start + sum(parts), run.data
