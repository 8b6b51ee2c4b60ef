"""Writing a NetCDF-4 file a region at a time, so that no result need be whole in memory.

Start with `NetcdfWriter`. The functions above it fit names, attributes and values to what NetCDF
can hold.
"""

import json
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError
from gridspline_cli.files.formats.netcdf.handles import LIBRARY_LOCK, open_with_netcdf4
from gridspline_cli.planning.blocks import Region, grown
from gridspline_cli.planning.metadata import fill_value, written_attributes

#: The library writes these attributes itself, and refuses them from others.
_RESERVED = re.compile(
    r"_(NCProperties|IsNetcdf4|SuperblockVersion|Netcdf4(Dimid|Coordinates)|Format|Codecs|"
    r"nc3_strict|ARRAY_DIMENSIONS|(?i:nczarr)_\w+)"
)
#: HDF5 needs these for its dimensions. In other formats they are the user's, so they gain a "_".
_TAKEN_BY_HDF5 = ("NAME", "CLASS", "DIMENSION_LIST", "REFERENCE_LIST")
#: CF's names for those of NumPy's units of time that it can count in; all others become seconds.
_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}
#: The dates that are searched for the day from which to count.
_FIRST_DATES = 1024


def legal_name(name: object) -> str:
    """The nearest name that NetCDF allows, in the Unicode form in which it stores names."""
    text = unicodedata.normalize("NFC", str(name).strip())
    return re.sub(r"^(?=\W)|[/\x00-\x1f\x7f\ud800-\udfff]", "_", text) or "_"


def coordinate_name(name: object) -> str:
    """A legal name that can also stand in a `coordinates` attribute, which is a list of words.

    >>> coordinate_name("Station name")
    'Station_name'
    """
    return re.sub(r"[\s,:]+", "_", legal_name(name))


def storable_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes in types that NetCDF has. Those of Zarr may be any JSON, and are kept as that."""
    stored = {}
    for key, value in attrs.items():
        if isinstance(value, str):  # the history may hold a path that is not UTF-8
            value = value.encode(errors="backslashreplace").decode()
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.asarray(None)
        is_plain = array.dtype.kind in "iufSU" and array.ndim < 2
        name = legal_name(key)
        while name in _TAKEN_BY_HDF5 or (name != legal_name(key) and name in attrs):
            name += "_"
        if not _RESERVED.fullmatch(name):
            stored[name] = value if is_plain else json.dumps(value, default=str)
    return stored


@dataclass(frozen=True)
class StoredForm:
    """The type and attributes that one variable has in a NetCDF file."""

    #: Text of any length is `object`.
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    #: For dates and durations, which are stored as numbers: what 0 and a step of 1 stand for.
    time_scale: tuple[Any, np.timedelta64] | None = None

    def stored(self, values: Array) -> Array:
        """Values as the file holds them. Most need no change, and are not copied."""
        if self.time_scale:
            zero, step = self.time_scale
            return np.asarray((values - zero) / step)
        if self.dtype.kind == "O" and values.dtype.kind == "S":
            values = np.strings.decode(values, "utf-8", "replace")
        return np.asarray(values, self.dtype)


def _form(name: str, variable: xr.Variable, dates: list[xr.Variable]) -> StoredForm:
    """How a variable is to be stored. All the file's `dates` share their units, as bounds must."""
    attrs, dtype = written_attributes(variable), variable.dtype
    if dtype.kind in "cV":
        raise CallError(
            f"NetCDF cannot hold {name}, of type {dtype}; write .npy, which holds one variable"
        )
    if dtype.kind in "Mm":
        return _time_form(attrs, dtype, dates)
    if dtype.kind in "OUT" or (dtype.kind == "S" and dtype.itemsize > 1):
        return StoredForm(np.dtype(object), attrs)
    if dtype.kind == "b":
        return StoredForm(np.dtype("i1"), attrs | {"dtype": "bool"})  # xarray's convention
    if dtype.kind == "f":  # NetCDF has no half or extended precision
        dtype = np.dtype("f4" if dtype.itemsize <= 4 else "f8")
    dtype = np.dtype(dtype.str[1:])  # in the machine's byte order
    if (fill := fill_value(variable)) is not None:
        attrs = {"_FillValue": np.asarray(fill, dtype), **attrs}
    return StoredForm(dtype, attrs)


def _time_form(attrs: dict[str, Any], dtype: np.dtype[Any], dates: list[xr.Variable]) -> StoredForm:
    """CF time in float64, with NaN for NaT. Counting from the first day keeps nanoseconds apart."""
    code: Any = np.datetime_data(
        dtype if dtype.kind == "m" else np.result_type(*(v.dtype for v in dates))
    )[0]
    if dtype.kind == "m" and code in ("M", "Y"):  # of no fixed length
        units = "months" if code == "M" else "years"
        scale = (np.timedelta64(0, code), np.timedelta64(1, code))
        return StoredForm(np.dtype("f8"), attrs | {"units": units}, scale)
    if code not in _TIME_UNITS:
        code = "D" if code in ("W", "M", "Y") else "s"
    step, units = np.timedelta64(1, code), _TIME_UNITS[code]
    if dtype.kind == "m":
        described = {"units": units, "dtype": "timedelta64[ns]"}  # the second is for xarray
        return StoredForm(np.dtype("f8"), attrs | described, (0 * step, step))
    first = dates[0][(slice(_FIRST_DATES),) * dates[0].ndim].values.astype("M8[D]").ravel()
    day = next(iter(first[~np.isnat(first)]), np.datetime64("1970-01-01"))
    described = {"units": f"{units} since {day} 00:00:00", "calendar": "proleptic_gregorian"}
    return StoredForm(np.dtype("f8"), attrs | described, (day, step))


# --- The writer

#: Larger chunks compress no better, and cost more to whoever reads a part of one.
_CHUNK_BYTES = 4 << 20
#: HDF5 copies a chunk that fits its cache, and writes a larger one straight from our array.
_CHUNK_CACHE_BYTES = 64 << 10


class NetcdfWriter:
    """A context manager that defines a file like `dataset`, and takes its values by `write`.

    Every value must be written, once. `sizes` replaces the lengths of some dimensions. `pieces`
    gives the shape in which a variable's regions will mostly come, which its chunks then follow.
    With `compress`, up to `threads` deflate the chunks (None: all cores). Any fault of the disk is
    an OSError, and the caller removes the file.
    """

    def __init__(
        self,
        path: Path,
        dataset: xr.Dataset,
        compress: bool,
        sizes: Mapping[str, int] | None = None,
        pieces: Mapping[str, list[int]] | None = None,
        threads: int | None = None,
    ) -> None:
        self._sizes: dict[Any, int] = {**dataset.sizes, **(sizes or {})}
        self._unlimited = set(dataset.encoding.get("unlimited_dims", ()))
        self._compress, self._pieces = compress, pieces or {}
        dates = [variable for variable in dataset.variables.values() if variable.dtype.kind == "M"]
        self._forms = {str(n): _form(str(n), v, dates) for n, v in dataset.variables.items()}
        with _disk_errors(), LIBRARY_LOCK:
            self._file = open_with_netcdf4(path, "w")
            try:
                self._define(dataset)
            except BaseException:
                with suppress(OSError, RuntimeError):
                    self._file.close()
                raise
            if compress:
                from gridspline_cli.files.formats.netcdf.hdf5 import ChunkWriter

                self._file.close()
                shapes = {legal_name(n): self._shape(v) for n, v in dataset.variables.items()}
                self._chunk_writer = ChunkWriter(path, shapes, thread_count(threads))

    def write(self, name: str, region: Region, values: Array) -> None:
        """Store one region of a variable."""
        if not values.size:
            return
        values = self._forms[name].stored(values)
        with _disk_errors():
            if self._compress:
                self._chunk_writer.write(legal_name(name), region, values)
            else:
                with LIBRARY_LOCK:
                    self._file.variables[legal_name(name)][region or ...] = values

    def __enter__(self) -> "NetcdfWriter":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                with _disk_errors():
                    if self._compress:
                        self._chunk_writer.finish()
                    self._close()
        finally:  # after a fault, a second one in closing would only hide the first
            with suppress(OSError, RuntimeError):
                self._close()

    def _close(self) -> None:
        with LIBRARY_LOCK:
            if self._compress:
                self._chunk_writer.close()
            elif self._file.isopen():
                self._file.close()

    def _define(self, dataset: xr.Dataset) -> None:
        self._file.set_fill_off()
        self._file.setncatts(storable_attributes(dataset.attrs))
        for dim, size in self._sizes.items():
            self._file.createDimension(legal_name(dim), None if dim in self._unlimited else size)
        for name, variable in dataset.variables.items():
            form = self._forms[str(name)]
            stored = self._file.createVariable(
                legal_name(name),
                str if form.dtype.kind == "O" else form.dtype,
                [legal_name(dim) for dim in variable.dims],
                **self._storage_options(str(name), variable),
            )
            stored.set_auto_maskandscale(False)
            stored.set_auto_chartostring(False)
            # The fill value is among these: given to createVariable, it would be written first.
            stored.setncatts(storable_attributes(form.attrs))

    def _storage_options(self, name: str, variable: xr.Variable) -> dict[str, Any]:
        """Chunks and filters. A variable that needs neither is stored contiguously."""
        dtype = self._forms[name].dtype
        compress = self._compress and dtype.kind != "O"
        if not variable.ndim or not (compress or self._unlimited & set(variable.dims)):
            return {}
        shape = self._shape(variable)
        piece = self._pieces.get(name, shape)
        has_records = variable.ndim > 2 and variable.dims[0] in self._unlimited
        # Records are read one at a time, unless the field came in time series.
        largest = [1, *piece[1:]] if has_records and piece[-1] == shape[-1] else piece
        chunks = grown(largest, [1] * len(largest), _CHUNK_BYTES // dtype.itemsize)
        if compress:
            return {"chunksizes": chunks, "compression": "zlib", "complevel": 1, "shuffle": True}
        return {"chunksizes": chunks, "chunk_cache": _CHUNK_CACHE_BYTES}

    def _shape(self, variable: xr.Variable) -> list[int]:
        return [self._sizes[dim] for dim in variable.dims]


@contextmanager
def _disk_errors() -> Iterator[None]:
    """Both libraries report a full disk as a RuntimeError, or in several lines of HDF5's state."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{str(error).partition(' (')[0]}; is the disk full?") from error
    except OSError as error:
        if error.filename or not error.errno or error.errno < 0:
            raise
        raise OSError(error.errno, os.strerror(error.errno)) from error
