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
from gridspline_cli.files.tables.points import Batch, PointReader
from gridspline_cli.files.tables.table import column_of

#: Rows that are formatted at once: enough to hide pyarrow's overhead, and few enough for the cache.
_GROUP_ROWS = 1 << 16


@dataclass
class OutputRows:
    """Consecutive rows of the output: a region of (point in the batch, carried axes)."""

    batch: Batch
    region: Region
    #: Each result in that region, with the points first and then every carried axis.
    results: dict[str, xr.Variable]
    #: The region's nodes on each carried axis.
    nodes: list[pa.Array]

    def groups(self) -> list[Region]:
        """Parts of the region that are small enough to format at once."""
        return list(in_order(shape_of(self.region), _GROUP_ROWS))

    def columns(self, own: list[pa.Array], group: Region) -> list[pa.Array]:
        """Every column of one group: the batch's `own`, the carried axes, and the results."""
        shape, first = shape_of(group), self.region[0].start + group[0].start

        def repeated(part: pa.Array, axis: int) -> pa.Array:
            if prod(shape) == shape[axis]:
                return part
            indices = np.arange(shape[axis]).repeat(prod(shape[axis + 1 :]))
            return part.take(np.tile(indices, prod(shape[:axis])))

        columns = [repeated(column.slice(first, shape[0]), 0) for column in own]
        columns += [repeated(x[group[axis]], axis) for axis, x in enumerate(self.nodes, 1)]
        return columns + [c for v in self.results.values() for c in _result_columns(v, group)]


class RowMaker:
    """Computes the results of each batch of points in the order of a table's rows."""

    def __init__(self, interpolation: Interpolation, points: PointReader, run: Runner) -> None:
        self.interpolation, self.points, self.run = interpolation, points, run
        # Whole axes, as the form in which a date is written depends on the others beside it.
        self._nodes = [column_of(interpolation.carried_nodes(d)) for d in interpolation.carried]

    def rows(self, batch: Batch) -> Iterator[OutputRows]:
        """A batch's results, as many rows at a time as memory allows."""
        interpolation, sizes = self.interpolation, self.interpolation.dataset.sizes
        dims = [interpolation.point_dim, *interpolation.carried]
        for region in interpolation.row_regions(len(batch)):
            points, *carried = region
            cuts = zip(interpolation.carried, carried, strict=True)
            within = {dim: cut for dim, cut in cuts if cut != slice(0, sizes[dim])}
            numbers = {key: x[points] for key, x in batch.numbers.items()}
            with self.points.naming_rows(batch.start + points.start):
                variables = interpolation.plan(numbers, within).gathered(self.run).variables
            shape = dict(zip(dims, shape_of(region), strict=True))
            results = {
                n: variables[n].set_dims(shape).transpose(*dims) for n in interpolation.outputs
            }
            nodes = [x[cut] for x, cut in zip(self._nodes, carried, strict=True)]
            yield OutputRows(batch, region, results, nodes)


def result_names(interpolation: Interpolation) -> list[str]:
    """The columns that follow the table's own. A complex result takes two."""
    name_of = interpolation.grid.names.name_of
    names = [interpolation.unused(name_of(dim)) for dim in interpolation.carried]
    for name, dtype in interpolation.outputs.items():
        names += [f"{name}_real", f"{name}_imag"] if dtype.kind == "c" else [name]
    return names


def _result_columns(variable: xr.Variable, group: Region) -> list[pa.Array]:
    values = variable.values[group].ravel()
    if values.dtype.kind == "c":
        return [pa.array(values.real.copy()), pa.array(values.imag.copy())]
    if values.dtype.kind == "f":
        return [pa.array(values)]
    packing = Packing.of(variable)
    codes = values.astype(np.int8 if values.dtype.kind == "b" else packing.stored)
    return [pa.array(codes, mask=np.isnan(packing.unpacked(values)))]
