"""Opening what a command names: fields, and other grids."""

import glob
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.cf.variable_roles import data_names
from gridspline_cli.fields.resampling.cdo_grids import EXAMPLES, named_grid
from gridspline_cli.files.formats.detect import format_of, not_a_field
from gridspline_cli.files.formats.netcdf_reader import open_netcdf
from gridspline_cli.files.formats.npy_reader import open_npy, open_npz
from gridspline_cli.files.formats.zarr_reader import open_zarr


def expanded(names: Sequence[str]) -> list[Path]:
    """The paths, each once, with any pattern that the shell left expanded."""
    paths: dict[Path, Path] = {}
    for name in names:
        if "=" in name and not Path(name).exists() and not Path(name).suffix[1:2].isalpha():
            raise CallError(f"{name} is no file; join an option's values by commas, with no space")
        matches = [] if Path(name).exists() else sorted(glob.glob(name))  # noqa: PTH207
        for path in map(Path, matches or [name]):
            paths.setdefault(path.resolve(), path)
    return list(paths.values())


def are_plain_arrays(paths: Sequence[Path]) -> bool:
    """Whether the files are NumPy's, whose axes have an order but no meaning."""
    return all(format_of(path) in ("npy", "npz") for path in paths)


def open_field(paths: Sequence[Path], group: str | None, dims: Sequence[str]) -> xr.Dataset:
    """One field from one or more files, as it is stored, and unread."""
    kinds = {format_of(path) for path in paths}
    if group is not None and not kinds & {"netcdf", "zarr"}:
        raise CallError("--group is for NetCDF and Zarr; leave it out")
    datasets = {path: open_file(path, group, dims) for path in paths}
    if (
        dims
        and not all(set(dims) <= set(d.dims) for d in datasets.values())
        and not kinds & {"npy", "npz"}
    ):
        own = listing(next(iter(datasets.values())).dims)
        raise CallError(f"--dims names the axes of a plain array, but these have names: {own}")
    if len(datasets) == 1:
        (dataset,) = datasets.values()
    else:
        from gridspline_cli.files.inputs.join_axes import joined

        dataset = joined(datasets)
    if not data_names(dataset):
        raise DataError(f"{listing(paths, 3)} holds no field; it has: {listing(dataset.variables)}")
    return dataset


def open_like(name: str, dims: Sequence[str]) -> xr.Dataset:
    """The grid of a file, of a CDO description, or of a CDO name."""
    path = Path(name)
    if not path.exists():
        if (grid := named_grid(name)) is None:
            error = DataError if path.suffix[1:2].isalpha() else CallError
            raise error(
                f"--like {name}: no such file exists, and it is no grid name such as {EXAMPLES}"
            )
        return grid
    if format_of(path) == "other":
        from gridspline_cli.files.inputs.like_grid import open_griddes

        return open_griddes(path)
    return open_file(path, None, dims)


def open_file(path: Path, group: str | None, dims: Sequence[str]) -> xr.Dataset:
    """One file of any format that can hold a field."""
    match file_format := format_of(path):
        case "netcdf":
            return open_netcdf(path, group)
        case "zarr":
            return open_zarr(path, group, dims)
        case "npy":
            return open_npy(path, dims)
        case "npz":
            return open_npz(path, dims)
    raise not_a_field(path, file_format)
