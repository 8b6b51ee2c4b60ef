"""The grid of a CDO description, as a CF dataset with coordinates and no data.

A description is ``key = value`` text, as ``cdo griddes`` prints it and as people type it.
`read_descriptions` splits that into entries, and `open_griddes` makes coordinates of them.

CDO's defaults are followed. Where those give a grid that nobody could have meant, such as one that
does not end at its xlast, the description is refused.
"""

import re
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH, convert
from gridspline_cli.fields.geolocation.grid_mapping import PROJ_KEYS, WKT_KEYS
from gridspline_cli.fields.text import parse_number
from gridspline_cli.files.formats.text_encoding import read_text
from gridspline_cli.planning import cdo_grids
from gridspline_cli.planning.cdo_grids import MOST_NODES

_QUOTED = r""""[^"\n]*"|'[^'\n]*'"""
#: Quoted text is matched first in both, so that a "#" or a "=" within it means nothing.
_COMMENT = re.compile(rf"({_QUOTED})|#.*")
_KEY = re.compile(rf"{_QUOTED}|(?<!\S)([A-Za-z_]\w*)[^\S\n]*=")


@dataclass(frozen=True)
class GridDescription:
    """One grid's ``key = value`` entries, in their order. Keys are in lower case."""

    path: Path
    entries: dict[str, str]

    def text(self, key: str, default: str = "") -> str:
        """An entry, or `default` if it is absent or empty."""
        return self.entries.get(key) or default

    def numbers(self, key: str, count: int) -> Floats | None:
        """An entry that must be `count` numbers, or None if it is absent."""
        if not (text := self.text(key)):
            return None
        # A comma with no space after it is decimal, unless that gives too few numbers.
        found = _numbers_in(text, r"[,;]?\s+")
        if count > 1 and len(found) != count:
            found = _numbers_in(text, r"[\s,;]+")
        if len(found) != count:
            wanted = "a number" if count == 1 else f"{count:,} numbers"
            has = f" ({len(found):,} of them)" if len(found) > 1 else ""
            raise DataError(f"{self.path}: {key} is {text[:60]!r}{has}; it must be {wanted}")
        return np.array(found)

    def number(self, key: str) -> float | None:
        """An entry that must be one number, or None if it is absent."""
        found = self.numbers(key, 1)
        return None if found is None else float(found[0])

    def count(self, key: str) -> int:
        """An entry that must be there, and be a number of nodes."""
        count = self.number(key) or 0
        if not 1 <= count <= MOST_NODES or count % 1:
            raise DataError(f"{self.path} needs {key}, a whole number from 1 to {MOST_NODES:,}")
        return int(count)

    def attribute(self, key: str) -> Any:
        """An entry as a NetCDF attribute: a number, several, or else text."""
        found = _numbers_in(self.text(key), r"[,;]?\s+") or _numbers_in(self.text(key), r"[\s,]+")
        return found[0] if len(found) == 1 else np.array(found) if found else self.text(key)


def read_descriptions(path: Path) -> list[GridDescription]:
    """The grids that a file describes, at least one. Each further gridtype begins another."""
    text = _COMMENT.sub(r"\1", read_text(path))
    keys = [match for match in _KEY.finditer(text) if match[1]]
    ends = [*(match.start() for match in keys), len(text)][1:]
    grids: list[dict[str, str]] = [{}]
    for match, end in zip(keys, ends, strict=True):
        key, value = match[1].lower(), text[match.end() : end].strip().rstrip(",;")
        if re.fullmatch(_QUOTED, value):
            value = value[1:-1]
        if key == "gridtype" and key in grids[-1]:
            grids.append({})
        if grids[-1].setdefault(key, value) != value:
            raise DataError(f"{path} gives {key} twice; keep one")
    return [GridDescription(path, entries) for entries in grids]


def _numbers_in(text: str, separator: str) -> list[float]:
    """The finite numbers that make up a text; none if it holds anything else."""
    found = []
    for word in re.split(separator, text.strip(" ,;")):
        # CDO marks float32 with an "f".
        value = parse_number(word.replace(",", ".").removesuffix("f"))
        if value is None or not isfinite(value):
            return []
        found.append(value)
    return found


# --- From entries to coordinates

_GRID_TYPES = ("lonlat", "latlon", "gaussian", "curvilinear", "projection", "generic")
_UNSTRUCTURED_TYPES = ("unstructured", "cell", "gaussian_reduced", "gme", "healpix")
#: The keys that describe nodes. Any other key of a projection belongs to its mapping.
_AXIS_KEYS = "size name dimname longname stdname units first last inc vals bounds"
_NODE_KEYS = {
    *(letter + key for letter in "xy" for key in _AXIS_KEYS.split()),
    *("gridtype", "gridsize", "datatype", "nvertex", "scanningmode", "grid_mapping"),
}


def open_griddes(path: Path) -> xr.Dataset:
    """The first grid that a file describes."""
    grid, *others = read_descriptions(path)
    grid_type = grid.text("gridtype").lower()
    if grid_type in _UNSTRUCTURED_TYPES:
        raise DataError(
            f"{path} describes a grid of the type {grid_type}, which has no rows and columns; "
            "give its places to `gridspline interpolate --points`"
        )
    if grid_type not in _GRID_TYPES:
        reason = f"its gridtype is {grid_type[:40]!r}" if grid_type else "it has no gridtype"
        raise DataError(
            f"{path} is neither a field nor a grid description that can be used: {reason}; "
            f"allowed: {listing(_GRID_TYPES)}"
        )
    if grid_type == "curvilinear":
        return _curvilinear(grid)
    x, y = (_nodes(grid, letter, grid_type) for letter in "xy")
    mapping = _mapping(grid)
    if grid_type == "generic" and others and _is_projection_of(others[0], grid):
        mapping = _mapping(others[0])
    if not mapping and grid_type not in ("projection", "generic"):
        axes = cdo_grids.lonlat(_in_degrees(grid, "x", x), _in_degrees(grid, "y", y))
        return _with_bounds(grid, axes, {"x": "lon", "y": "lat"}, in_degrees=True)
    is_rotated = mapping.get("grid_mapping_name", "").startswith("rotated")
    coords = {"crs": xr.Variable((), np.int32(0), mapping)} if mapping else {}
    for letter, nodes, angle in (("y", y, "latitude"), ("x", x, "longitude")):
        attrs = {"units": grid.text(f"{letter}units", "degrees" if is_rotated else "")}
        if is_rotated:
            attrs["standard_name"] = f"grid_{angle}"
        elif mapping or grid_type == "projection":
            attrs["standard_name"] = f"projection_{letter}_coordinate"
        name = grid.text(f"{letter}name", letter)
        coords[name] = xr.Variable(name, nodes, attrs)
    names = {letter: grid.text(f"{letter}name", letter) for letter in "xy"}
    return _with_bounds(grid, xr.Dataset(coords=coords), names, in_degrees=False)


def _with_bounds(
    grid: GridDescription, axes: xr.Dataset, names: dict[str, str], in_degrees: bool
) -> xr.Dataset:
    """Two axes, which have these `names` by their letters, with any bounds that are described."""
    for letter, name in names.items():
        if (bounds := grid.numbers(f"{letter}bounds", 2 * axes.sizes[name])) is not None:
            bounds = _in_degrees(grid, letter, bounds) if in_degrees else bounds
            axes = cdo_grids.with_axis_bounds(axes, name, bounds)
    return axes


def _nodes(grid: GridDescription, letter: str, grid_type: str) -> Floats:
    """The nodes of the axis x or y. A list comes first, then a step, and then a last node."""
    size = grid.count(f"{letter}size")
    if (listed := grid.numbers(f"{letter}vals", size)) is not None:
        return listed
    first, last, step = (grid.number(letter + key) for key in ("first", "last", "inc"))
    if grid_type == "gaussian" and letter == "y":
        return _gaussian_latitudes(grid, size, first, last)
    start = first or 0.0
    nodes: Array
    # On the globe, an axis that has only its start goes all round, or from pole to pole.
    is_global = grid_type == "gaussian" or (first is not None and grid_type in ("lonlat", "latlon"))
    if step or (size == 1 and first is not None):
        nodes = start + np.arange(size) * (step or 0.0)
    elif last is not None and (last > start or (last < start and letter == "y")):
        nodes = np.linspace(start, last, size)
    elif last is None and is_global and letter == "y":
        nodes = np.linspace(start, -start, size) if start else cdo_grids.regular_latitudes(size)
    elif last is None and is_global and (start == 0 or grid_type == "gaussian"):
        nodes = start + np.arange(size) * 360 / size
    else:
        raise DataError(f"{grid.path} needs {letter}first and {letter}inc, or {size} {letter}vals")
    return np.round(nodes, 12)


def _gaussian_latitudes(
    grid: GridDescription, size: int, first: float | None, last: float | None
) -> Floats:
    """All the latitudes of a Gaussian grid, or those from `first` to `last` of a larger one."""
    # numLPE, or np in older files, is the number of latitudes from a pole to the equator.
    per_hemisphere = next((grid.count(key) for key in ("numlpe", "np") if grid.text(key)), None)
    if last is None and per_hemisphere in (None, size / 2):
        if first is None:
            return cdo_grids.gaussian_latitudes(size)
        last = -first
    if first is not None and last is not None:
        found = cdo_grids.gaussian_band(first, last, size, per_hemisphere)
        if found is not None:
            return found
    raise DataError(
        f"{grid.path}: no Gaussian grid has {size} latitudes from this yfirst to this ylast; "
        "check them and numLPE, or list the yvals"
    )


def _curvilinear(grid: GridDescription) -> xr.Dataset:
    shape = (grid.count("ysize"), grid.count("xsize"))
    dims = (grid.text("ydimname", "y"), grid.text("xdimname", "x"))
    coords = {}
    for letter, default_name, standard_name, units in (
        ("y", "lat", "latitude", DEGREES_NORTH),
        ("x", "lon", "longitude", DEGREES_EAST),
    ):
        name = grid.text(f"{letter}name", default_name)
        attrs = {"standard_name": standard_name, "units": units}
        if (nodes := grid.numbers(f"{letter}vals", shape[0] * shape[1])) is None:
            raise DataError(f"{grid.path} is curvilinear, so it needs {letter}vals for every node")
        if (corners := grid.numbers(f"{letter}bounds", 4 * nodes.size)) is not None:
            corners = _in_degrees(grid, letter, corners).reshape(*shape, 4)
            coords[f"{name}_bnds"] = xr.Variable((*dims, "nv4"), corners)
            attrs["bounds"] = f"{name}_bnds"
        coords[name] = xr.Variable(dims, _in_degrees(grid, letter, nodes).reshape(shape), attrs)
    return xr.Dataset(coords=coords)


def _in_degrees(grid: GridDescription, letter: str, angles: Floats) -> Floats:
    units = grid.text(f"{letter}units")
    degrees = convert(angles, units, DEGREES_EAST if letter == "x" else DEGREES_NORTH)
    if degrees is None:
        raise DataError(f"{grid.path}: {letter}units is {units!r}; it must be degrees or radians")
    return degrees


def _mapping(grid: GridDescription) -> dict[str, Any]:
    """The attributes of the grid mapping; none if the description has no projection."""
    if grid.text("xnpole"):  # a rotated pole, as CDO wrote it before version 1.8
        if grid.number("angle") or not grid.text("ynpole"):
            raise DataError(f"{grid.path}: xnpole needs ynpole, and an angle of 0")
        return {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_longitude": grid.number("xnpole"),
            "grid_north_pole_latitude": grid.number("ynpole"),
        }
    is_geographic = grid.text("grid_mapping_name") == "latitude_longitude"
    if is_geographic or not any(map(grid.text, ("grid_mapping_name", *WKT_KEYS, *PROJ_KEYS))):
        return {}
    return {key: grid.attribute(key) for key in grid.entries if key not in _NODE_KEYS}


def _is_projection_of(other: GridDescription, grid: GridDescription) -> bool:
    """CDO prints the mapping as a second grid if it did not recognise the axes as projected."""
    same_size = all(other.text(key) == grid.text(key) for key in ("xsize", "ysize"))
    return other.text("gridtype").lower() == "projection" and same_size
