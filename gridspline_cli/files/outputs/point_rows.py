"""Results at points as the rows of a table: each point in turn, at every carried node."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import pyarrow as pa
import xarray as xr

from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.execution.plan import Runner
from gridspline_cli.fields.execution.tiling import Region, in_order, shape_of
from gridspline_cli.fields.interpolation.planner import Interpolation
from gridspline_cli.files.tables.points import Batch
from gridspline_cli.files.tables.table import column_of

_ROWS = 1 << 16


@dataclass
class Slab:
    """Consecutive rows of the output: a region of points and carried axes, and its results."""

    region: Region
    #: Each output, with the points first and then every carried axis.
    results: dict[str, xr.Variable]
    #: The region's nodes on each carried axis.
    labels: list[xr.Variable]


def slabs(interpolation: Interpolation, batch: Batch, run: Runner, is_part: bool) -> Iterator[Slab]:
    """A batch's results in the order of the rows, as many at a time as memory allows."""
    dataset, carried, grid = interpolation.dataset, interpolation.carried, interpolation.grid
    shape = [len(batch), *(dataset.sizes[dim] for dim in carried)]
    most = max(grid.options.memory_bytes // 32 // len(interpolation.outputs), 1)
    cuts = list(in_order(shape, most)) or [tuple(slice(0, size) for size in shape)]
    for rows, *region in cuts:
        within = {
            d: cut
            for d, cut in zip(carried, region, strict=True)
            if cut != slice(0, dataset.sizes[d])
        }
        numbers = {dim: x[rows] for dim, x in batch.numbers.items()}
        plan = interpolation.plan(numbers, within, is_part or len(cuts) > 1)
        variables = plan.gathered(run).variables
        dims = [interpolation.point_dim, *carried]
        sizes = dict(zip(dims, shape_of((rows, *region)), strict=True))
        labels = [
            variables[name].compute()
            if (name := grid.names.name_of(dim)) in variables and variables[name].dims[:1] == (dim,)
            else xr.Variable(dim, np.arange(cut.start, cut.stop))
            for dim, cut in zip(carried, region, strict=True)
        ]
        results = {name: variables[name].set_dims(sizes).transpose(*dims) for name in plan.outputs}
        yield Slab((rows, *region), results, labels)


def result_names(interpolation: Interpolation) -> list[str]:
    """The columns that follow the table's own. A complex result takes two."""
    names = [
        interpolation.unused(interpolation.grid.names.name_of(d)) for d in interpolation.carried
    ]
    for name, dtype in interpolation.outputs.items():
        names += [f"{name}_real", f"{name}_imag"] if dtype.kind == "c" else [name]
    return names


def row_groups(slab: Slab) -> list[Region]:
    """Parts of a slab that are small enough to format at once."""
    return list(in_order(shape_of(slab.region), _ROWS))


def rows_of(columns: list[pa.Array], slab: Slab, group: Region) -> list[pa.Array]:
    """Every column of some rows: the table's own, the carried axes, and the results."""
    shape = shape_of(group)

    def spread(part: pa.Array, axis: int) -> pa.Array:
        if prod(shape) == shape[axis]:
            return part
        indices = np.arange(shape[axis]).repeat(prod(shape[axis + 1 :]))
        return part.take(np.tile(indices, prod(shape[:axis])))

    rows = [spread(c.slice(slab.region[0].start + group[0].start, shape[0]), 0) for c in columns]
    rows += [spread(column_of(x[group[axis]]), axis) for axis, x in enumerate(slab.labels, 1)]
    for variable in slab.results.values():
        values = variable.values[group].ravel()
        if values.dtype.kind == "c":
            rows += [pa.array(values.real.copy()), pa.array(values.imag.copy())]
        elif values.dtype.kind == "f":
            rows.append(pa.array(values))
        else:
            packing = Packing.of(variable)
            labels = values.astype(np.int8 if values.dtype.kind == "b" else packing.stored)
            rows.append(pa.array(labels, mask=np.isnan(packing.unpacked(values))))
    return rows
