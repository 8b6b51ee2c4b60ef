"""Writing a Zarr store, from this process or from the workers of a cluster."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import dask
import dask.array
import xarray as xr
import zarr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.roles import is_numeric
from gridspline_cli.planning.blocks import Region, grown
from gridspline_cli.planning.dask_tasks import lazy_outputs
from gridspline_cli.planning.metadata import fill_value, written_attributes
from gridspline_cli.planning.plan import Plan

#: Chunks of 4 to 8 MB: few files, and yet each is quick to read.
_CHUNK_NODES = 1 << 20

Chunks = dict[Any, tuple[int, ...]]


def write_zarr(
    plan: Plan,
    path: Path,
    compress: bool,
    copies: Iterator[tuple[str, Region, Array]],
    values: Iterator[tuple[str, Region, Array]],
    client: Any,
) -> None:
    """Write a plan's dataset.

    `copies` gives the variables that pass through unchanged, and `values` the results, each as a
    name, a region and its array. With a `client`, its workers compute and store the results.
    """
    chunks = _chunks(plan)
    arrays = _create_store(plan, path, chunks, compress)
    for name, region, array in chain(copies, values) if client is None else copies:
        if name in arrays:
            arrays[name][region] = array
    if client is not None:
        shared = {name: _SharedArray(array, path) for name, array in arrays.items()}
        _fill_on_cluster(plan, shared, chunks, client)


@dataclass(frozen=True)
class _SharedArray:
    """An array of the store at `path`, which a worker writes to only if it sees that store.

    Zarr would make the folders on the worker's own disk, and the real store would read as missing.
    Every write asks, since workers may join at any time. The store's name is a random one.
    """

    array: Any
    path: Path

    def __setitem__(self, region: Region, values: Array) -> None:
        if not (self.path / "zarr.json").exists():
            raise DataError(
                f"a worker does not share the folder {self.path.parent}, so it cannot write Zarr "
                "there; put the output on shared storage, or write .nc"
            )
        self.array[region] = values


def _create_store(plan: Plan, path: Path, chunks: Chunks, compress: bool) -> dict[Any, Any]:
    """Write the metadata, the axes and any text. Returns the arrays that are still to be filled."""
    variables, encoding = {}, {}
    for name, variable in plan.dataset.variables.items():
        encoding[name] = {"_FillValue": fill_value(variable)}
        is_large = is_numeric(variable) and variable.ndim and variable.dims != (name,)
        if is_large or name in plan.outputs:
            dtype = variable.dtype.newbyteorder("=")
            data = dask.array.empty(variable.shape, dtype=dtype, chunks=chunks[name])
            encoding[name] |= {"chunks": chunks[name]} | ({} if compress else {"compressors": None})
        else:
            data = variable.values
        variables[name] = xr.Variable(variable.dims, data, written_attributes(variable))
    skeleton = xr.Dataset(variables, attrs=plan.dataset.attrs)
    with warnings.catch_warnings(action="ignore"):  # of features that Zarr 3 has yet to specify
        skeleton.to_zarr(path, encoding=encoding, compute=False, consolidated=True, zarr_format=3)
        group = zarr.open_group(path, mode="r+", use_consolidated=False)
        return {name: group[str(name)] for name, v in skeleton.variables.items() if v.chunks}


def _fill_on_cluster(plan: Plan, arrays: dict[Any, Any], chunks: Chunks, client: Any) -> None:
    for names in plan.pieces:
        outputs, tallies = lazy_outputs(plan, names)
        # Each chunk has one writer, so there is nothing to lock.
        sources = [array.rechunk(chunks[name]) for name, array in outputs.items()]
        stored = dask.array.store(
            sources, [arrays[name] for name in outputs], lock=False, compute=False
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            tallies, _ = dask.compute(tallies, stored, scheduler=client, optimize_graph=False)
        for tally in tallies:
            plan.count(tally)


def _chunks(plan: Plan) -> Chunks:
    """Each variable's chunk shape. A result's is that of its pieces, so none is written twice."""
    chunks = {
        name: tuple(grown(variable.shape, [1] * variable.ndim, _CHUNK_NODES))
        for name, variable in plan.dataset.variables.items()
    }
    return chunks | {name: tuple(shape) for name, shape in plan.piece_shapes().items()}
