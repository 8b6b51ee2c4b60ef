"""A plan's results, streamed to a file in bounded memory."""

import logging
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.cf.packing import STORAGE, Packing, coordinate_values
from gridspline_cli.fields.cf.roles import data_names
from gridspline_cli.files.cluster import runner_of
from gridspline_cli.files.formats.netcdf.writer import NetcdfWriter
from gridspline_cli.files.formats.npy import NpyWriter, write_header
from gridspline_cli.files.outputs.destination import Destination
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import (
    Region,
    chunk_shape,
    grown,
    in_order,
    regions,
    stored_values,
)
from gridspline_cli.planning.plan import Plan

#: A shorter job ends before a bar could be read.
_DELAY_SECONDS = 2


@contextmanager
def progress(total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """A function that advances the bar. Like the notes, the bar is dropped by ``--quiet``."""
    shows_notes = logging.getLogger("gridspline_cli").isEnabledFor(logging.INFO)
    if not (shows_notes and sys.stderr.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, unit_scale=True, delay=_DELAY_SECONDS, leave=False) as bar:
        yield bar.update


FORMATS = (".nc", ".tif", ".npy", ".npz", ".zarr")
#: How much of a kept variable is copied at a time.
_COPY_BYTES = 16 << 20
#: Fields seldom shrink more than this; one that would still not fit is refused.
_BEST_COMPRESSION = 20

#: Regions of variables, each with the variable's name and its values there.
Regions = Iterator[tuple[str, Region, Array]]


def save(
    plan: Plan,
    destination: Destination,
    compress: bool,
    threads: int | None,
    client: Any = None,
    keeps_turn: bool = False,
) -> None:
    """Compute a plan, here or on a cluster's `client`, and write all of its dataset.

    A GeoTIFF that `keeps_turn` has its longitudes as they are, and not from -180.
    """
    kind = destination.format
    if kind == ".tif":
        return _save_geotiff(plan, destination, compress, threads, client, keeps_turn)
    names = list(map(str, plan.dataset.variables))
    if kind == ".npy":
        data = [name for name in data_names(plan.dataset) if name in plan.outputs]
        names = [only_output(data or list(plan.outputs))]
    if kind == ".npy" and compress:
        raise CallError("a .npy file cannot be compressed; write .npz, or leave out --compress")
    size = sum(plan.dataset.variables[name].nbytes for name in names)
    destination.require_room(
        size // _BEST_COMPRESSION if compress else 2 * size if kind == ".npz" else size
    )
    with destination.writing() as path, progress(size, "B") as advance:
        values = _counted(plan.values(runner_of(client, threads)), advance)
        if kind == ".zarr":
            from gridspline_cli.files.formats.zarr_writer import write_zarr

            write_zarr(plan, path, compress, copies(plan), values, client)
        elif kind == ".nc":
            with NetcdfWriter(
                path, plan.dataset, compress, pieces=plan.piece_shapes(), threads=threads
            ) as writer:
                for stream in (copies(plan), values):
                    for name, region, array in stream:
                        writer.write(name, region, array)
        elif kind == ".npy":
            _write_arrays(plan, {names[0]: path}, values)
        else:
            _write_npz(plan, path, compress, values)
    return None


def _save_geotiff(
    plan: Plan,
    destination: Destination,
    compress: bool,
    threads: int | None,
    client: Any,
    keeps_turn: bool,
) -> None:
    from gridspline_cli.files.formats.geotiff_writer import Raster, write_geotiff

    raster = Raster(plan.dataset, plan.outputs, keeps_turn)
    plan.pieces = {ns: p for ns, p in plan.pieces.items() if raster.first_bands.keys() & set(ns)}
    destination.require_room(raster.nbytes + compress * raster.nbytes // _BEST_COMPRESSION)
    size = sum(plan.outputs[name].nbytes for names in plan.pieces for name in names)
    with destination.writing() as path, progress(size, "B") as advance:
        values = _counted(plan.values(runner_of(client, threads)), advance)
        write_geotiff(raster, path, compress, thread_count(threads), chain(copies(plan), values))


def only_output(names: list[str]) -> str:
    """The one variable that an NPY file is to hold."""
    if len(names) != 1:
        raise CallError(
            f"a .npy file holds one variable, but there are {listing(names)}; "
            "choose one with --var, or write .nc"
        )
    return names[0]


def tell_fill(name: str, variable: xr.Variable) -> None:
    """NumPy's files have no attribute that would say how categories are marked as missing."""
    if "_FillValue" in variable.attrs:
        note(f"{name}: any missing result is written as {variable.attrs['_FillValue']}")


def copies(plan: Plan) -> Regions:
    """The variables that are not computed, a region at a time."""
    for name, variable in plan.dataset.variables.items():
        if name not in plan.outputs:
            most = _COPY_BYTES // max(variable.dtype.itemsize, 8)
            part = grown(variable.shape, chunk_shape(variable), most)
            for region in regions(variable.shape, part):
                yield str(name), region, stored_values(variable[region])


def _counted(values: Regions, advance: Callable[[int], object]) -> Regions:
    for name, region, array in values:
        yield name, region, array
        advance(array.nbytes)


def _write_arrays(plan: Plan, paths: dict[str, Path], values: Regions) -> None:
    writers: dict[str, NpyWriter] = {}
    with ExitStack() as stack:
        for name, path in paths.items():
            variable = plan.dataset.variables[name]
            tell_fill(name, variable)
            writers[name] = NpyWriter(
                stack.enter_context(path.open("wb")), variable.shape, variable.dtype
            )
        for name, region, array in values:
            if name in writers:
                writers[name].write(region, array)


def _write_npz(plan: Plan, path: Path, compress: bool, values: Regions) -> None:
    """Regions come in any order, which a zip cannot take, so each array is a file first."""
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with (
        TemporaryDirectory(prefix=path.name, dir=path.parent) as folder,
        zipfile.ZipFile(path, "w", method, compresslevel=1) as archive,
    ):
        paths = {name: Path(folder, str(k)) for k, name in enumerate(plan.outputs)}
        _write_arrays(plan, paths, values)
        for name, variable in plan.dataset.variables.items():
            if name in paths:
                archive.write(paths[name], f"{name}.npy")
                paths[name].unlink()
                continue
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_unpacked(member, variable)


def _write_unpacked(file: IO[bytes], variable: xr.Variable) -> None:
    """A variable as NPY, which has no attributes to tell a packing."""
    if variable.dtype.kind not in "iuf" or variable.nbytes <= _COPY_BYTES:
        array = coordinate_values(variable)
        np.save(file, np.array(array.tolist(), str) if array.dtype.kind in "OT" else array)
        return
    packing, shape = Packing.of(variable), variable.shape
    is_plain = set(STORAGE).isdisjoint(variable.attrs)
    write_header(file, shape, variable.dtype if is_plain else packing.dtype)
    for region in in_order(shape, _COPY_BYTES // 8):
        raw = stored_values(variable[region])
        file.write((raw if is_plain else packing.unpacked(raw)).tobytes())
