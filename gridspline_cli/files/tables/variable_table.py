"""Points in the variables of a NetCDF or NPZ file."""

from collections.abc import Callable, Iterator
from pathlib import Path

import pyarrow as pa
import xarray as xr

from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.execution.tiling import in_order
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.variables.result_metadata import fresh_attributes
from gridspline_cli.files.formats.netcdf_reader import open_netcdf
from gridspline_cli.files.formats.npy_reader import npz_arrays
from gridspline_cli.files.tables.table import Table, column_of


class VariableTable(Table):
    """The variables of a NetCDF or NPZ file that lie along the same axes as the coordinates."""

    def __init__(self, path: Path, is_netcdf: bool, is_axis: Callable[[str], bool]) -> None:
        self.where = str(path)
        if is_netcdf:
            dataset = open_netcdf(path, None)
        else:
            arrays = npz_arrays(path).items()
            dataset = xr.Dataset(
                {n: a.variable([f"{k}:{s}" for k, s in enumerate(a.shape)]) for n, a in arrays}
            )
        bounds = {bounds_of(dataset, str(name)) for name in dataset.variables}
        variables = {str(n): v for n, v in dataset.variables.items() if n not in bounds}
        dims = {n: v.dims[:-1] if v.dtype == "S1" else v.dims for n, v in variables.items()}
        places = {name: own for name, own in dims.items() if is_axis(name)}
        # An observation's own time axis is not a place, if lat and lon list the stations.
        listed = [own for name, own in places.items() if own != (name,)]
        own = max(listed if any(listed) else places.values() or dims.values(), key=len, default=())
        if not any(listed) and len({d for d in places.values() if d}) > 1:
            raise CallError(
                f"{path} holds a grid ({listing(places)}), not a list of points; "
                f"use `gridspline resample --like {path}`"
            )
        self._sizes = {dim: dataset.sizes[dim] for dim in own}
        self._variables = {
            name: variable
            for name, variable in variables.items()
            if set(dims[name]) <= set(own)
            and (dims[name] or name in places)
            and variable.dtype.kind not in "cV"
        }
        self.names, self.width = list(self._variables), len(self._variables)
        self.row_bytes = 24 * self.width
        if others := [name for name in variables if dims[name] and name not in self._variables]:
            note(f"{path}: left out {listing(others)}, which the points do not have one of each")

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        shape = list(self._sizes.values())
        for region in list(in_order(shape, rows)) or [(slice(0, 0),) * len(shape)]:
            within = dict(zip(self._sizes, region, strict=True))
            sizes = {dim: part.stop - part.start for dim, part in within.items()}
            yield [
                column_of(v.isel(within, missing_dims="ignore"), sizes)
                for v in self._variables.values()
            ]

    def attributes(self, column: int) -> dict[str, object]:
        attrs = fresh_attributes(list(self._variables.values())[column])
        is_time = " since " in str(attrs.get("units"))  # its column holds dates, as text
        return {
            k: v
            for k, v in attrs.items()
            if k not in ("bounds", "coordinates", *["units", "calendar"] * is_time)
        }
