"""A Zarr store, filled from here or by a cluster's workers."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import dask.array
import xarray as xr
import zarr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.cf.variable_roles import is_numeric
from gridspline_cli.fields.execution.dask_tasks import lazy_outputs
from gridspline_cli.fields.execution.plan import Plan
from gridspline_cli.fields.execution.tiling import Region, grown
from gridspline_cli.fields.variables.result_metadata import fill_value, written_attributes

_CHUNK_NODES = 1 << 20


def write_zarr(
    plan: Plan,
    path: Path,
    compress: bool,
    copies: Iterator[tuple[str, Region, Array]],
    values: Iterator[tuple[str, Region, Array]],
    client: Any,
) -> None:
    """Write the `copies`, and then the `values` unless a `client` is to compute them."""
    chunks, variables, encoding = _chunks(plan), {}, {}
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
    with warnings.catch_warnings(action="ignore"):  # that format 3 has yet to specify these
        skeleton.to_zarr(path, encoding=encoding, compute=False, consolidated=True)
        group = zarr.open_group(path, mode="r+", use_consolidated=False)
        arrays: dict[Any, Any] = {
            n: group[str(n)] for n, v in skeleton.variables.items() if v.chunks
        }
    for stream in (copies, *[values] * (client is None)):
        for name, region, array in stream:
            if name in arrays:
                arrays[name][region] = array
    if client is None:
        return
    for job in plan.jobs:
        outputs, tallies = lazy_outputs(plan, job)
        # Each chunk has one writer, so there is nothing to lock.
        sources = [array.rechunk(chunks[name]) for name, array in outputs.items()]
        stored = dask.array.store(
            sources, [arrays[name] for name in outputs], lock=False, compute=False
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            tallies, _ = dask.compute(tallies, stored, scheduler=client, optimize_graph=False)
        for tally in tallies:
            plan.tallies[job.names[0]] += tally


def _chunks(plan: Plan) -> dict[Any, tuple[int, ...]]:
    chunks = {
        name: tuple(grown(variable.shape, [1] * variable.ndim, _CHUNK_NODES))
        for name, variable in plan.dataset.variables.items()
    }
    return chunks | {name: tuple(shape) for name, shape in plan.piece_shapes().items()}
