"""Opening what a command names, with the reader that its content calls for.

`open_field` opens the field, `open_like` the grid of ``--like``, and `open_nodes` the file of
``--coord``. A reader for a new format is called from `_datasets`.
"""

import glob
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError, DataError, listing, require_extra
from gridspline_cli.fields.cf.coordinates import bare_name, kind_from_name
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.roles import data_names
from gridspline_cli.fields.cf.units import is_time_since, measure_of
from gridspline_cli.fields.text import (
    GROUPED_BY_COMMA,
    GROUPED_BY_POINT,
    ambiguous_mark,
    name_and_units,
    parse_number,
)
from gridspline_cli.files.formats.detect import FileFormat, format_of, not_a_field
from gridspline_cli.files.formats.netcdf.reader import open_netcdf_series, open_netcdf_zip
from gridspline_cli.files.formats.npy import open_npy, open_npz
from gridspline_cli.files.formats.text_encoding import read_text
from gridspline_cli.files.formats.zarr_reader import open_zarr
from gridspline_cli.options import Method, Options
from gridspline_cli.planning.cdo_grids import EXAMPLES, named_grid

_PLAIN_FORMATS = ("npy", "npz")
_DEFAULT_METHODS = Options().methods


def expanded_paths(names: Sequence[str]) -> list[Path]:
    """The paths that were named, each once. Patterns are expanded, as Windows leaves that to us."""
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
    return all(format_of(path) in _PLAIN_FORMATS for path in paths)


def open_field(
    paths: Sequence[Path],
    group: str | None,
    dims: Sequence[str],
    *,
    var: Sequence[str] = (),
    threads: int | None = None,
    methods: Mapping[str, Method] = _DEFAULT_METHODS,
) -> xr.Dataset:
    """One field from one or more files, as it is stored, and unread.

    `var` holds the words of ``--var``. It selects nothing here, but where a file can hold several
    grids or sets of levels, it decides among them. Up to `threads` inflate compressed data.
    `methods` are those of ``--method``, by which a reduced Gaussian grid is widened.
    """
    formats = {path: format_of(path) for path in paths}
    if group is not None and not {"netcdf", "netcdf_zip", "zarr"} & set(formats.values()):
        raise CallError("--group is for NetCDF and Zarr; leave it out")
    datasets = _datasets(formats, group, dims, var, threads, methods)
    has_plain_array = any(file_format in _PLAIN_FORMATS for file_format in formats.values())
    if not has_plain_array and not all(set(dims) <= set(d.dims) for d in datasets.values()):
        own = listing(next(iter(datasets.values())).dims)
        raise CallError(f"--dims names the axes of a plain array, but these have names: {own}")
    dataset = _as_one(datasets, threads)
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
        from gridspline_cli.files.formats.griddes import open_griddes

        return open_griddes(path)
    return open_file(path, None, dims)


def open_file(path: Path, group: str | None, dims: Sequence[str]) -> xr.Dataset:
    """One file of any format that can hold a field, for its coordinates. It needs no data."""
    return _as_one(_datasets({path: format_of(path)}, group, dims, (), None, for_grid=True), None)


def _datasets(
    formats: Mapping[Path, FileFormat],
    group: str | None,
    dims: Sequence[str],
    var: Sequence[str],
    threads: int | None,
    methods: Mapping[str, Method] = _DEFAULT_METHODS,
    *,
    for_grid: bool = False,
) -> dict[Path, xr.Dataset]:
    """The parts of a field, by the paths that name them in messages.

    GRIB files are opened together, and so are GeoTIFFs, since the names of their variables depend
    on what the others hold.
    """
    netcdf = open_netcdf_series([p for p in formats if formats[p] == "netcdf"], group, threads)
    datasets: dict[Path, xr.Dataset] = {}
    formats_seen = set()
    for path, file_format in formats.items():
        match file_format:
            case "netcdf":
                datasets[path] = netcdf[path]
            case "netcdf_zip":
                datasets |= open_netcdf_zip(path, group, var, threads)
            case "zarr":
                datasets[path] = open_zarr(path, group, dims)
            case "npy":
                datasets[path] = open_npy(path, dims)
            case "npz":
                datasets[path] = open_npz(path, dims)
            case "grib" | "geotiff" if file_format in formats_seen:
                pass
            case "grib":
                require_extra("grib", f"{path} is GRIB, which", "cfgrib", "eccodes")
                from gridspline_cli.files.formats.grib.reader import open_grib

                gribs = [p for p in formats if formats[p] == "grib"]
                datasets[path] = open_grib(gribs, var, methods, for_grid=for_grid)
            case "geotiff":
                require_extra("geotiff", f"{path} is TIFF, which", "rasterio")
                from gridspline_cli.files.formats.geotiff import open_geotiffs

                tiffs = [p for p in formats if formats[p] == "geotiff"]
                datasets |= open_geotiffs(tiffs, thread_count(threads))
            case _:
                raise not_a_field(path, file_format)
        formats_seen.add(file_format)
    return datasets


def _as_one(datasets: Mapping[Path, xr.Dataset], threads: int | None) -> xr.Dataset:
    if len(datasets) == 1:
        return next(iter(datasets.values()))
    from gridspline_cli.files.inputs.join import joined

    return joined(datasets, threads)


# --- The file of ``--coord``, which holds the nodes of one axis.

#: The attributes that go with the nodes. Any others may describe how they were stored.
_DESCRIPTIVE = ("units", "calendar", "standard_name", "long_name")
_BEGINS_AS_NUMBER = re.compile(r"[\"']?[-+\u2212]?[.,]?[0-9]")


def open_nodes(axis: str, path: Path) -> xr.DataArray:
    """The numbers in a text file; or a field's variable named as `axis`, or its only one."""
    if format_of(path) == "other":
        return _nodes_in_text(path)
    variables = open_file(path, None, ()).variables
    names = {bare_name(axis), kind_from_name(axis)} - {None}
    found = [v for name, v in variables.items() if names & {bare_name(name), kind_from_name(name)}]
    if len(found := found or list(variables.values())) != 1:
        raise DataError(f"{path} has no one variable for {axis}; it has {listing(variables)}")
    attrs = {key: value for key, value in found[0].attrs.items() if key in _DESCRIPTIVE}
    return xr.DataArray(np.atleast_1d(coordinate_values(found[0]).squeeze()), attrs=attrs)


def _nodes_in_text(path: Path) -> xr.DataArray:
    """Numbers in one column or one row, below any titles. The last title may give their units."""
    lines = [
        (number, line.split("#")[0].strip(" \t,;\xa0"))
        for number, line in enumerate(read_text(path).split("\n"), 1)
    ]
    lines, heading = [(number, line) for number, line in lines if line], ""
    while lines and not _BEGINS_AS_NUMBER.match(lines[0][1]):
        heading = lines.pop(0)[1]
    if not lines:
        raise DataError(f"{path} has no numbers; it must list the nodes in a column or a row")
    if re.search(r"\S,\S", heading) and len(lines) > 1 and all("," in line for _, line in lines):
        raise DataError(f"{path} has the columns {heading}; it must have only that of the nodes")
    words = [(number, word) for number, line in lines for word in _words(line, len(lines) == 1)]
    _check_marks(path, words)
    nodes = []
    for number, word in words:
        if (node := parse_number(word.replace(",", "."))) is None:
            raise DataError(f"{path}, line {number}: {word!r} is not a number")
        nodes.append(node)
    units = name_and_units(heading.strip('"'))[1]
    is_unit = measure_of(units) or is_time_since(units)
    return xr.DataArray(np.array(nodes), attrs={"units": units} if is_unit else {})


def _words(line: str, is_only_line: bool) -> list[str]:
    """In a column, or between other separators, a comma is part of a number."""
    words = re.split(r"[\s;]+|,\s+", line)
    if is_only_line and len(words) == 1:
        words = line.split(",")
    return [word.strip("\"',") for word in words]


def _check_marks(path: Path, words: list[tuple[int, str]]) -> None:
    """Refuse 1,500 unless another comma is surely decimal, and then refuse 1.500."""
    if not (commas := [word for _, word in words if "," in word]):
        return
    are_decimal = not all(re.match(GROUPED_BY_COMMA, word) for word in commas)
    doubtful = GROUPED_BY_POINT if are_decimal else GROUPED_BY_COMMA
    for number, word in words:
        if re.match(doubtful, word):
            raise DataError(f"{path}, line {number}: {ambiguous_mark(word)}")
