"""Opening a NetCDF file as an xarray Dataset of stored numbers: nothing is decoded.

The Dataset is built straight from netCDF4's metadata, in one pass over the header. Small variables
are read at once, so that a file of a long series is opened again only for its data; the others
become a `NetcdfArray`.

Start with `open_netcdf`. Above it are its steps: the check of a classic file's length, the reading
of values, and GMT's old layout. Below it are the two ways in which many files come: in a zip
archive, and as a series.
"""

import ctypes
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from math import prod
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import netCDF4
import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH, is_known, units_of
from gridspline_cli.files.formats.archives import check_unpacked_size, open_archive, unpacked_member
from gridspline_cli.files.formats.declared_sizes import check_variable
from gridspline_cli.files.formats.detect import netcdf_members
from gridspline_cli.files.formats.groups import open_group
from gridspline_cli.files.formats.lazy_array import LazyArray, dataset_of
from gridspline_cli.files.formats.netcdf.handles import (
    LIBRARY_LOCK,
    SharedFile,
    open_with_netcdf4,
    shared_file,
)
from gridspline_cli.notes import Note, note, tell, withheld_notes
from gridspline_cli.planning.blocks import COMPRESSIONS, Region, shape_of, stored_values

if TYPE_CHECKING:
    from gridspline_cli.files.formats.netcdf.hdf5 import ChunkReader


# --- How long a NetCDF 3 file must be. Its library reads one that is cut off as zeros, silently.

#: The size of each of the format's types, by its number in the header.
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_length(path: Path) -> None:
    """Refuse a classic file that ends before its data does."""
    with path.open("rb") as file:
        if (magic := file.read(4))[:3] != b"CDF":
            return
        size = path.stat().st_size
        try:
            needed = _Header(file, magic[3], size).end_of_data()
        except (EOFError, LookupError):
            raise DataError(f"{path} is damaged or cut off within its header") from None
    if size < needed:
        raise DataError(f"{path} is cut off: it has {size:,} of {needed:,} bytes; fetch it again")


class _Header:
    """Reads the header of versions 1, 2 (64-bit offsets) and 5 (64-bit counts too)."""

    def __init__(self, file: IO[bytes], version: int, size: int) -> None:
        self.file, self.size = file, size
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """The offset just after the last value.

        The header gives the number of records, then lists the dimensions, the attributes and the
        variables, each variable with the offset at which it begins. One whose first dimension has
        length 0 is a record variable: it has a part of each record, and these follow all else.
        """
        records = self._count()
        if records == 256**self.count_bytes - 1:  # a stream, whose length is the file's
            records = 0
        dims = [self._named_count() for _ in self._list()]
        self._skip_attributes()
        fixed, recorded = [0], []
        for _ in self._list():
            shape = [dims[self._count()] for _ in range(self._named_count())]
            self._skip_attributes()
            length = _TYPE_BYTES[self._integer(4)] * prod(filter(None, shape))
            self._count()
            begin = self._integer(self.offset_bytes)
            if shape[:1] == [0]:
                recorded.append((begin, length))
            else:
                fixed.append(begin + length)
        # Each variable's part of a record is padded to four bytes, unless it is alone.
        record = sum(n if len(recorded) == 1 else _padded(n) for _, n in recorded)
        return max(fixed + [begin + (records - 1) * record + n for begin, n in recorded if records])

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._integer(4)] * self._count())

    def _list(self) -> range:
        self._integer(4)
        return range(self._count())

    def _named_count(self) -> int:
        self._skip(self._count())
        return self._count()

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _integer(self, length: int) -> int:
        if len(data := self.file.read(length)) < length:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, length: int) -> None:
        if length > self.size:
            raise EOFError
        self.file.seek(_padded(length), 1)


def _padded(length: int) -> int:
    return -(-length // 4) * 4


# --- The values of one NetCDF variable, read on need: by netCDF4, or chunk by chunk if deflated.

#: Blocks follow the chunks, so a larger cache would only hold memory, in every open variable.
_CHUNK_CACHE_BYTES = 1 << 20
#: In smaller chunks, Python's work for each one outweighs the faster inflating.
LEAST_CHUNK_BYTES = 16 << 10
#: netCDF4 inflates this much in the 20 ms that h5py takes to import, so small jobs do without it.
BYTES_BEFORE_H5PY = 4 << 20

#: How much this process has been asked to inflate, over all files.
_inflated_bytes = 0


class NetcdfArray(LazyArray):
    """A variable's stored numbers, in the machine's byte order. It can be pickled.

    `stored` is the `netCDF4.Variable`, which is not kept. `deflated_chunk` is the shape of its
    chunks if it is deflated, and `threads` says how many may inflate them (None: all).
    """

    def __init__(
        self,
        file: SharedFile,
        stored: Any,
        dtype: np.dtype[Any],
        deflated_chunk: tuple[int, ...] | None,
        threads: int | None,
    ) -> None:
        self.file, self.group, self.name = file, stored.group().path, stored.name
        self.shape, self.dtype = stored.shape, dtype
        self._chunk_bytes = prod(deflated_chunk) * dtype.itemsize if deflated_chunk else 0
        self._threads = threads

    def read(self, region: Region) -> Array:
        if self._chunk_reader_pays(region) and (reader := self._chunk_reader):
            return reader.read(region, thread_count(self._threads), self._read_with_netcdf4)
        return self._read_with_netcdf4(region)

    def _chunk_reader_pays(self, region: Region) -> bool:
        global _inflated_bytes
        if self.dtype.kind not in "iuf" or self._chunk_bytes < LEAST_CHUNK_BYTES:
            return False
        _inflated_bytes += max(prod(shape_of(region)) * self.dtype.itemsize, self._chunk_bytes)
        return _inflated_bytes > BYTES_BEFORE_H5PY

    @cached_property
    def _chunk_reader(self) -> "ChunkReader | None":
        from gridspline_cli.files.formats.netcdf.hdf5 import ChunkReader

        return ChunkReader.of(self.file, self.group, self.name, self.shape, self.dtype)

    def _read_with_netcdf4(self, region: Region) -> Array:
        try:
            with LIBRARY_LOCK:
                group = self.file.handle(open_with_netcdf4)
                for name in filter(None, self.group.split("/")):
                    group = group.groups[name]
                stored = group.variables[self.name]
                is_hdf5 = group.data_model.startswith("NETCDF4")
                if is_hdf5 and stored.get_var_chunk_cache()[0] > _CHUNK_CACHE_BYTES:
                    stored.set_var_chunk_cache(_CHUNK_CACHE_BYTES)
                return raw_values(stored, region).astype(self.dtype, copy=False)
        except (RuntimeError, OSError) as error:
            raise DataError(
                f"{self.name} in {self.file.path} cannot be read ({error}); "
                "the file may be damaged, so fetch it again"
            ) from error


def raw_values(stored: Any, region: Region = ()) -> Array:
    """A region of a `netCDF4.Variable`, or all of it, with nothing masked, scaled or joined."""
    stored.set_auto_maskandscale(False)
    stored.set_auto_chartostring(False)
    return np.asarray(stored[region or ...])


# --- GMT's old layout of a NetCDF grid, which GEBCO and ETOPO were also published in.
#
# It has no coordinate variables. `z(xysize)` holds the rows one after another, from the north, and
# `x_range`, `y_range`, `spacing` and `dimension` each hold two numbers that describe them.

_PAIRS = ("x_range", "y_range", "spacing", "dimension")
#: A row is read on its own if this many of its values are unwanted, which cost as much as a call.
_SKIPPED_VALUES = 1 << 14


def unflattened(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """`z(y, x)` with its coordinates, if a dataset has this layout; otherwise the dataset."""
    variables = dataset.variables
    if not all(name in variables for name in ("z", *_PAIRS)) or variables["z"].ndim != 1:
        return dataset
    if any(variables[name].shape != (2,) for name in _PAIRS):
        return dataset
    flat = variables["z"]
    columns, rows = map(int, variables["dimension"].values)
    if min(columns, rows) < 1 or columns * rows != flat.size:
        raise DataError(
            f"{path} is a GMT grid of {columns:,} x {rows:,} nodes, but its z has "
            f"{flat.size:,} values; it may be damaged"
        )
    attrs = dict(flat.attrs)
    is_pixel = bool(np.any(attrs.pop("node_offset", dataset.attrs.get("node_offset")) == 1))
    coords = {
        "y": _axis("y", variables["y_range"], rows, is_pixel)[::-1],
        "x": _axis("x", variables["x_range"], columns, is_pixel),
    }
    if "z_range" in variables:
        attrs = _described(variables["z_range"]) | attrs
    encoding = {"source": str(path)}
    z = _Rows(flat, rows, columns).variable(("y", "x"), attrs, encoding)
    registration = {"node_offset": np.int32(1)} if is_pixel else {}
    return dataset_of({"z": z, **coords}, dataset.attrs | registration)


def _axis(name: str, extent: xr.Variable, count: int, is_pixel: bool) -> xr.Variable:
    """Ascending nodes. With pixel registration the extent is that of their cells."""
    low, high = map(float, extent.values)
    half = (high - low) / count / 2 if is_pixel else 0
    return xr.Variable(name, np.linspace(low + half, high - half, count), _described(extent))


def _described(extent: xr.Variable) -> dict[str, str]:
    """CF's attributes from GMT's one text, which is ``name [units]``, a name, or units."""
    text = units_of(extent)
    name, bracket, units = text.removesuffix("]").partition("[")
    if bracket:
        return {"long_name": name.strip(), "units": units.strip()}
    angles = {"longitude": DEGREES_EAST, "latitude": DEGREES_NORTH}
    if text.lower() in angles:
        return {"units": angles[text.lower()]}
    return {"units": text} if is_known(text) and text not in ("x", "y", "z") else {}


class _Rows(LazyArray):
    """A flat variable as a table of rows."""

    def __init__(self, flat: xr.Variable, rows: int, columns: int) -> None:
        self.flat, self.shape, self.dtype = flat, (rows, columns), flat.dtype

    def read(self, region: Region) -> Array:
        (rows, columns), width = region, self.shape[1]
        if width - (columns.stop - columns.start) < _SKIPPED_VALUES:
            whole_rows = stored_values(self.flat[rows.start * width : rows.stop * width])
            return whole_rows.reshape(-1, width)[:, columns]
        starts = range(rows.start * width, rows.stop * width, width)
        return np.stack(
            [stored_values(self.flat[k + columns.start : k + columns.stop]) for k in starts]
        )


# --- One file as a Dataset

#: Coordinate variables of up to this many nodes are read with the header.
_SMALL_AXIS = 1 << 14
#: So are other lists and tables of up to this many values: scalars, time bounds, dates as text.
_SMALL_VARIABLE = 256


def open_netcdf(path: Path, group: str | None, threads: int | None = None) -> xr.Dataset:
    """A file's root, or one of its groups. Up to `threads` inflate its data (None: all cores)."""
    check_length(path)
    file = shared_file(path)
    try:
        with LIBRARY_LOCK:
            groups = {found.path: found for found in _walk(file.handle(open_with_netcdf4))}
            dataset = open_group(
                path, group, list(groups)[1:], lambda name: _dataset(file, groups[name], threads)
            )
    except PermissionError:
        raise
    except (OSError, RuntimeError, UnicodeDecodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(
            f"{path} cannot be opened ({reason}); it may be damaged or cut off"
        ) from error
    return unflattened(dataset, path)


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _dataset(file: SharedFile, group: Any, threads: int | None) -> xr.Dataset:
    """One `netCDF4.Group` alone, without what it inherits."""
    variables, left_out = {}, []
    for name, stored in group.variables.items():
        is_structured = isinstance(stored.datatype, netCDF4.VLType | netCDF4.CompoundType)
        if is_structured and stored.dtype is not str:
            left_out.append(name)
        else:
            variables[name] = _variable(file, stored, threads)
    if left_out:
        note(f"left out {listing(left_out)}: ragged and compound types are not read")
    try:
        dataset = dataset_of(variables, _attributes(group))
    except ValueError as error:
        raise DataError(f"{file.path} has dimensions that do not fit together: {error}") from error
    unlimited = {name for name, dim in group.dimensions.items() if dim.isunlimited()}
    dataset.encoding = {"unlimited_dims": unlimited, "source": str(file.path)}
    return dataset


def _variable(file: SharedFile, stored: Any, threads: int | None) -> xr.Variable:
    """One `netCDF4.Variable`, with the attributes and encoding that xarray would give it."""
    dims, shape, attrs = stored.dimensions, stored.shape, _attributes(stored)
    encoding = {"dtype": stored.dtype, "source": str(file.path), "original_shape": shape}
    encoding |= stored.filters() or {}
    if isinstance(chunks := stored.chunking(), list):
        encoding["preferred_chunks"] = dict(zip(dims, chunks, strict=True))
    if "least_significant_digit" in attrs:
        encoding["least_significant_digit"] = attrs.pop("least_significant_digit")
    # Numbers come in the machine's byte order.
    dtype = np.dtype(object if stored.dtype is str else stored.dtype.str[1:])
    is_filtered = any(map(encoding.get, (*COMPRESSIONS, "shuffle", "fletcher32")))
    check_variable(file.path, stored.name, shape, dtype, attrs, chunks if is_filtered else None)
    if stored.dtype is str:
        if dims != (stored.name,) and prod(shape) > _SMALL_VARIABLE:
            texts = NetcdfArray(file, stored, np.dtype(object), None, threads)
            return texts.variable(dims, attrs, encoding)
        return xr.Variable(dims, raw_values(stored).astype(str), attrs, encoding)

    if isinstance(stored.datatype, netCDF4.EnumType):
        encoding["dtype"] = np.dtype(dtype, metadata={"enum": stored.datatype.enum_dict})
    if dtype.kind == "S" and "_FillValue" in attrs:
        attrs["_FillValue"] = np.bytes_(attrs["_FillValue"])
    if str(attrs.get("dtype")) == "bool":  # xarray's convention
        dtype, encoding["dtype"] = np.dtype(bool), attrs.pop("dtype")

    is_axis = dims == (stored.name,)
    if len(dims) <= 2 and prod(shape) <= (_SMALL_AXIS if is_axis else _SMALL_VARIABLE):
        values = raw_values(stored).astype(dtype, copy=False)
        if is_axis:
            values = _shared_nodes(values.tobytes(), dtype)
        return xr.Variable(dims, values, attrs, encoding)
    deflated_chunk = tuple(chunks) if encoding.get("zlib") else None
    return NetcdfArray(file, stored, dtype, deflated_chunk, threads).variable(dims, attrs, encoding)


def _attributes(holder: Any) -> dict[str, Any]:
    """The attributes of a group or a variable, but for any of a type that netCDF4 cannot read."""
    attrs = {}
    for key in holder.ncattrs():
        try:
            attrs[key] = holder.getncattr(key)
        except KeyError:
            note(f"left out the attribute {key}, whose type is not read")
    return attrs


@lru_cache(maxsize=32)
def _shared_nodes(data: bytes, dtype: np.dtype[Any]) -> Array:
    """One read-only array for an axis that every file of a series repeats."""
    return np.frombuffer(data, dtype)


# --- A zip archive of NetCDF files, which the Copernicus data stores send under the name ``.nc``.

#: Every run unpacks the archive again. Past this that takes minutes, and is better done once.
_MOST_BYTES = 8 * 10**9


def open_netcdf_zip(
    path: Path, group: str | None, var: Sequence[str], threads: int | None
) -> dict[Path, xr.Dataset]:
    """Each member's dataset, by a path that only names it in messages.

    Members on other grids than the variables in `var` are left out: ERA5 has its waves on one.
    """
    check_unpacked_size(path, _MOST_BYTES, "unzip it, and name the files in it", to_disk=True)
    with open_archive(path) as archive:
        members = [member.filename for member in netcdf_members(archive)]
    note(f"{path} is a zip archive: using its NetCDF files, unpacked into the temporary folder")
    datasets = {
        Path(f"{path}:{member}"): open_netcdf(unpacked_member(path, member), group, threads)
        for member in members
    }
    words = {word.casefold() for word in var}
    wanted = [d for d in datasets.values() if words & {str(n).casefold() for n in d.variables}]
    return {
        name: dataset
        for name, dataset in datasets.items()
        if not wanted or any(_sizes_agree(dataset, other) for other in wanted)
    }


def _sizes_agree(a: xr.Dataset, b: xr.Dataset) -> bool:
    """Whether the dimensions that both have are of the same lengths."""
    return all(b.sizes.get(dim, size) == size for dim, size in a.sizes.items())


# --- The many files of a series, opened on several cores

#: A process costs about as much as reading twenty small headers, so it needs more to pay.
_LEAST_FILES = 40
#: Receiving a dataset takes a thirtieth of the time of reading it, so more would mostly wait.
_MOST_PROCESSES = 16
#: Asks Linux for a signal when the parent ends.
_PR_SET_PDEATHSIG = 1


def open_netcdf_series(
    paths: Sequence[Path], group: str | None, threads: int | None
) -> dict[Path, xr.Dataset]:
    """`open_netcdf` of each path, on up to `threads` cores (None: all).

    The NetCDF library serves one thread at a time, and in a long series the headers take longer
    than the values. So a pool of processes reads them and sends back the datasets, which are small
    since their values stay in the files.

    The pool only saves time. From its first failure on, the files are opened here, so errors and
    notes come just as they would without it.
    """
    # The first file makes xarray import much that each worker would otherwise import for itself.
    datasets = {path: open_netcdf(path, group, threads) for path in paths[:1]}
    processes = min(thread_count(threads), len(paths) // _LEAST_FILES, _MOST_PROCESSES)
    # Windows cannot fork, and macOS' own libraries may crash after it.
    if processes > 1 and sys.platform == "linux":
        for path, dataset, notes in _opened_in_pool(paths[1:], group, threads, processes):
            datasets[path] = dataset
            tell(notes)
    for path in paths[len(datasets) :]:
        datasets[path] = open_netcdf(path, group, threads)
        if len(paths) >= _LEAST_FILES:  # it could not stay open, and the next reuses its memory
            shared_file(path).close()
    return datasets


def _opened_in_pool(
    paths: Sequence[Path], group: str | None, threads: int | None, processes: int
) -> Iterator[tuple[Path, xr.Dataset, list[Note]]]:
    """Each file with its dataset and its notes, in order, until anything fails."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import active_children, get_context

    others = set(active_children())
    with suppress(Exception):
        pool = ProcessPoolExecutor(processes, get_context("fork"), _follow_parent)
        try:
            work = partial(_opened_in_worker, group=group, threads=threads)
            with LIBRARY_LOCK:  # the workers start here, and must not find HDF5 in mid-call
                results = pool.map(work, paths, chunksize=_LEAST_FILES // 2)
            yield from results
        finally:
            pool.shutdown(cancel_futures=True)
            for worker in set(active_children()) - others:  # left if only some could be started
                worker.kill()
                worker.join()


def _opened_in_worker(
    path: Path, group: str | None, threads: int | None
) -> tuple[Path, xr.Dataset, list[Note]]:
    with withheld_notes() as notes:
        dataset = open_netcdf(path, group, threads)
    shared_file(path).close()
    return path, dataset, notes


def _follow_parent() -> None:
    """Have a worker leave Ctrl-C to its parent, and end if that is killed, not wait for ever."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
