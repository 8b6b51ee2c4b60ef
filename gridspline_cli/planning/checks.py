"""Checks for requests that can be answered as they stand, but may well mean something else.

They cover the words that name times and levels, the places that are asked for, and each variable's
values and attributes. All give warnings, except `check_repeats`, which refuses a variable that has
two different values at one node.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate, coordinate_numbers
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import is_valid_time
from gridspline_cli.fields.axes.periods import PeriodWarnings
from gridspline_cli.fields.cf.attributes import bounds_of, cell_methods, text_attribute
from gridspline_cli.fields.cf.coordinates import (
    bare_name,
    coordinate_kind,
    kind_from_name,
    sphere_kind,
)
from gridspline_cli.fields.cf.packing import Packing, coordinate_values, has_lost_encoding
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.units import DAY, heading_of, measure_of, same_units, units_of
from gridspline_cli.notes import warn
from gridspline_cli.planning.blocks import chunk_shape, in_order, is_compressed, stored_values

#: What tables call a level, by what its units measure.
_LEVEL_WORDS = {
    "pressure": ("level", "lev", "plev", "pressure"),
    "length": ("level", "lev", "depth", "height", "z"),
}


def warn_of_columns(grid: Grid, matched: Mapping[str, str], unmatched_words: Iterable[str]) -> None:
    """Warn where a time is a forecast's start, or where a time or level finds no axis to pick from.

    `matched` has the dimension of each word that names an axis.
    """
    variables = grid.dataset.variables
    for word, dim in matched.items():
        name = grid.names.name_of(dim)
        if kind_from_name(word) == "time" and (valid := _valid_time_beside(grid, name)):
            remedy = (
                f"call it {valid}, or give --column {valid}={word}"
                if grid.names.date_names.get(dim) == valid
                else "give the start and the step that add up to it"
            )
            warn(
                f"{word} is taken as the start of the forecast, {name}, not as its {valid}; "
                f"for the time at which the values hold, {remedy}"
            )
    has_time = any(grid.names.kinds.get(dim) == "time" for dim in matched.values())
    for word in unmatched_words:
        is_time = kind_from_name(word) == "time" or bare_name(word) == "valid_time"
        if is_time and not has_time and (valid := _valid_time(grid)):
            if variables[valid].size == 1:
                only = _text_of(variables[valid])
                warn(f"{word} is not used: the field holds for one {valid} only, {only}")
            else:
                axes = listing(grid.names.name_of(str(dim)) for dim in variables[valid].dims)
                warn(f"{word} is not used: {valid} is not an axis, but varies with {axes}")
        elif level := _scalar_level(grid.dataset, word):
            only = _text_of(variables[level])
            warn(f"{word} is not used: the field has one {level} only, {only}")


def warn_of_period_edges(grid: Grid, c: Coordinate, numbers: Array) -> bool:
    """Warn, and say so, if all these times fall just between two daily or longer means.

    A date without a time is a midnight, so on means that are stamped at noon it gets half of the
    day before. Times at all hours are taken to be meant.
    """
    if not c.time_units or c.axis.size < 2 or c.axis.step * c.time_units.tick < 0.999 * DAY:
        return False
    times = numbers[np.isfinite(numbers) & ~c.axis.is_beyond(numbers)]
    if not len(times) or (edges := _period_edges(grid, c)) is None:
        return False
    slack, nodes = 1e-4 * c.axis.step, c.nodes()
    if not _are_among(times, edges, slack).all() or _are_among(times, nodes, slack).any():
        return False
    later = nodes[min(int(np.searchsorted(nodes, times[0])), len(nodes) - 1)]
    given, middle = c.texts(np.array([times[0], later], float))
    warn(
        f"{c.name} = {given} is the edge between two periods of the field, so it gets a blend of "
        f"both; for the one that begins then, give its own time, {middle}, "
        f"or --method {c.name}=nearest"
    )
    return True


def warn_of_sums(grid: Grid, sampled: Mapping[str, Collection[str]]) -> None:
    """Warn of variables that are totals over their cells, along a dimension that is `sampled`."""
    summed = {
        name: [dim for dim in grid.names.summed_dims(name) if dim in dims]
        for name, dims in sampled.items()
    }
    if axes := dict.fromkeys(grid.names.name_of(d) for dims in summed.values() for d in dims):
        warn(
            f"the values of {listing(n for n in summed if summed[n])} are sums over each cell of "
            f"{listing(axes)}: they stay amounts per old cell, so their total is not kept; "
            "--method conservative keeps it"
        )


def _valid_time(grid: Grid, other_than: str = "") -> str | None:
    """The variable that says when the data holds or, failing that, a lone scalar time."""
    times = {
        str(name): variable
        for name, variable in grid.dataset.variables.items()
        if name != other_than and variable.size and set(variable.dims) <= set(grid.names.dims)
        if coordinate_kind(name, variable) == "time"
    }
    valid = [name for name, variable in times.items() if is_valid_time(name, variable)]
    if not valid and len(times) == 1 and not other_than:
        valid = [name for name, variable in times.items() if not variable.ndim]
    return max(valid, key=lambda name: name == "valid_time", default=None)


def _valid_time_beside(grid: Grid, name: str) -> str | None:
    """The valid time that differs from a coordinate, if that is a forecast's start."""
    variables = grid.dataset.variables
    if name not in variables:
        return None
    if text_attribute(variables[name], "standard_name") != "forecast_reference_time":
        return None
    valid = _valid_time(grid, other_than=name)
    if valid and variables[valid].dims == variables[name].dims:
        start, end = (_text_of(variables[n][:1]) for n in (name, valid))
        return valid if start != end else None  # analyses are forecasts of no length
    return valid


def _scalar_level(dataset: xr.Dataset, word: str) -> str | None:
    """The scalar vertical coordinate that a word names, if any."""
    for name, variable in dataset.variables.items():
        if not variable.ndim and variable.dtype.kind in "iuf":
            measure = measure_of(units_of(variable)) or ""
            is_vertical = "positive" in variable.attrs or text_attribute(variable, "axis") == "Z"
            if bare_name(word) == bare_name(name) and (is_vertical or measure in _LEVEL_WORDS):
                return str(name)
            if is_vertical and bare_name(word) in _LEVEL_WORDS.get(measure, ()):
                return str(name)
    return None


def _text_of(variable: xr.Variable) -> str:
    """A variable's one value, as a date or with its units."""
    if time_units := TimeUnits.of(variable):
        numbers, _ = coordinate_numbers(variable, time_units)
        return time_units.texts(np.ravel(numbers).astype(float))[0]
    return f"{coordinate_values(variable).ravel()[0]} {units_of(variable)}".strip()


def _period_edges(grid: Grid, c: Coordinate) -> Array | None:
    """The ascending edges of a time axis' periods, if its values stand for periods."""
    dataset = grid.dataset
    if not c.date_code and (bounds := bounds_of(dataset, c.name)):
        return np.unique(coordinate_numbers(dataset.variables[bounds], c.time_units)[0])
    methods = (cell_methods(dataset.variables[name]) for name in grid.names.data)
    if all(method.get(c.name, "point") == "point" for method in methods):
        return None
    return (c.nodes()[:-1] + c.nodes()[1:]) / 2


def _are_among(x: Array, ascending: Array, slack: float) -> Array:
    return np.searchsorted(ascending, x + slack) > np.searchsorted(ascending, x - slack)


# --- Where points or targets lie

#: No pressure at the ground passes this many hPa.
_HIGHEST_HPA = 1100


class PlaceWarnings:
    """Warnings about where points or targets lie, each given once however many batches come."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._given: set[tuple[str, str]] = set()
        self._periods = PeriodWarnings(grid.names)

    def of_numbers(self, c: Coordinate, numbers: Array) -> None:
        """Warn of times that fall between two averaging periods, or that their periods belie."""
        self._periods.of_numbers(c, numbers)
        topic = ("edges", c.dim)
        if topic not in self._given and warn_of_period_edges(self._grid, c, numbers):
            self._given.add(topic)

    def of_wide_cells(self, c: Coordinate, basis: Basis, places: Floats) -> None:
        """Name the worst gap in an axis that some of these places lie in."""
        if ("wide", c.dim) in self._given:
            return
        cells, magnifications = basis.wide_cells(places)
        if not cells.size:
            return
        self._given.add(("wide", c.dim))
        worst = int(cells[magnifications.argmax()])
        first, last = c.texts(c.nodes()[[worst, (worst + 1) % c.axis.size]])
        others = f" (and {len(cells) - 1:,} more)" if len(cells) > 1 else ""
        remedy = "the default scheme would step down there, and --method linear never magnifies"
        if basis.guarded:
            remedy = "a lower order is used there"
        warn(
            f"{c.name} has a gap from {first} to {last}{others}, where {basis.scheme.name} "
            f"magnifies noise {magnifications.max():,.0f} times; {remedy}"
        )

    def of_pressures(self, c: Coordinate, numbers: Array) -> None:
        """Warn of pressures that were probably meant in hPa."""
        known = numbers[np.isfinite(numbers)]
        if ("hPa", c.dim) in self._given or not (c.units and same_units(c.units, "Pa")):
            return
        if known.size and known.max() <= _HIGHEST_HPA:
            self._given.add(("hPa", c.dim))
            warn(
                f"{c.name} is in Pa, so {known.max():g} is {known.max() / 100:g} hPa; "
                f"if {known.max():g} hPa was meant, write {known.max():g}hPa"
            )


# --- A variable's values and attributes

#: Slices are compared this many nodes at a time, which takes some tens of MB.
_NODES = 1 << 21
#: Values that were computed a period apart agree only to rounding, on the scale of the field.
_ROUNDING = 1e-4
#: A smaller compressed chunk does no harm, whatever the limit on memory.
_LARGE_CHUNK_BYTES = 100e6
#: What programs commonly write for "missing", with either sign.
_SENTINELS = np.array(
    [
        *(99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999),
        *(8888, 32767, 32768, 65535, 2147483647, 2147483648, 9.99e8, 1e10, 1e15),
        *(1e20, 9.999e20, 1e30, 1e32, 9e33, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38),
        *(9.96921e36, 9.97e36, 3.4e38, 3.402823e38),
    ]
)


def check_repeats(name: str, variable: xr.Variable, c: Coordinate) -> None:
    """Refuse a variable whose values differ where the axis repeats itself.

    Copies that differ at a seam only get a warning: files often fill the second carelessly.
    """
    for first, again in c.seam_copies:
        _check_seam(name, variable, c, first, again)
    for first, again in c.duplicate_nodes:
        if _difference(variable, c.dim, first, again)[0]:
            (value,) = c.texts(c.nodes()[np.asarray(c.order) == first])
            raise DataError(
                f"{c.name} has the node {value} twice, at indices {first} and {again}, "
                f"with different values of {name}; remove one of them"
            )
    if c.period_repeats:
        differences, sizes = zip(
            *(_difference(variable, c.dim, *p) for p in c.period_repeats), strict=True
        )
        if max(differences) > _ROUNDING * max(sizes):
            raise DataError(
                f"{c.name} is longer than its period of {c.axis.period:.10g}, but {name} does not "
                "repeat along it; give the right period or, for an array, its --spacing"
            )


def sentinel_in(block: Array, low: Any, high: Any) -> float | None:
    """A common mark for "missing" that is a block's `low` or `high` extreme, far from the rest.

    Far is by more than half its own size, and by more than the rest spans or across a zero that
    the rest does not cross.
    """
    marks = [x for x in (low, high) if (np.abs(abs(float(x)) / _SENTINELS - 1) < 1e-6).any()]
    if not marks or not (rest := block[np.isfinite(block) & ~np.isin(block, marks)]).size:
        return None
    least, most = float(rest.min()), float(rest.max())
    for mark in marks:
        if 0 < mark < 100:  # a percentage
            continue
        gap = max(least - float(mark), float(mark) - most)
        if gap > abs(float(mark)) / 2 and (gap > most - least or mark < 0 <= least):
            return float(str(mark))  # -99.9, not the -99.90000153 that float32 makes of it
    return None


def _check_seam(name: str, variable: xr.Variable, c: Coordinate, first: int, again: int) -> None:
    """Compare one line of the seam, so that a single point of a large file stays quick."""
    if variable.chunks or not variable.size or sphere_kind(name, variable):
        return
    others = [dim for dim in variable.dims if dim != c.dim]
    line = variable.isel(dict.fromkeys(others[:-1], slice(1)))
    difference, size = _difference(line, c.dim, first, again)
    # A field may be zero all along the seam, so its scale is also taken from further on.
    if difference and np.isfinite(difference):
        size = max(size, _difference(line, c.dim, *(int(c.order[c.axis.size // 3]),) * 2)[1])
    if difference > _ROUNDING * size:
        by = f"by up to {difference:.3g}" if np.isfinite(difference) else "in what is missing"
        warn(
            f"the two copies of the seam of {c.name} differ in {name}, {by}; "
            f"the one at index {first} is used, and the one at {again} is not"
        )


def _difference(variable: xr.Variable, dim: str, first: int, again: int) -> tuple[float, float]:
    """The largest difference between two slices, and their largest value."""
    packing, slices = Packing.of(variable), [variable.isel({dim: [k]}) for k in (first, again)]
    shape, difference, size = slices[0].shape, 0.0, 0.0
    for region in in_order(shape, _NODES):
        a, b = (packing.unpacked(stored_values(part[region])) for part in slices)
        valid = np.isfinite(a)
        if not np.array_equal(valid, np.isfinite(b)):
            return np.inf, 0
        difference = max(difference, _largest(a[valid] - b[valid]))
        size = max(size, _largest(a[valid]))
    return difference, size


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0))


def warn_of_land_masks(masks: Mapping[str, Collection[str]]) -> None:
    """Warn of the variables that are masked by a model's habit. `masks` has those of each."""
    if masks:
        names = sorted({name for own in masks.values() for name in own})
        where = "land and in dry cells" if any("wetdry" in name for name in names) else "land"
        warn(
            f"{listing(masks)}: taken as missing on {where}, as in any ROMS file, by the zeros "
            f"of {listing(names)}"
        )


def warn_of_variable(name: str, variable: xr.Variable, memory: int) -> None:
    """Give every warning that the variable's attributes and storage call for."""
    words = " ".join(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    units, packing = units_of(variable), Packing.of(variable)
    in_degrees = units and same_units(units, "degrees") and not heading_of(units)
    if in_degrees and re.search(r"dir|azimuth|heading|bearing|phase", f"{name} {words}".lower()):
        warn(
            f"{name} is a direction in degrees, so results between 359 and 1 are wrong; "
            "interpolate its components, or use --method nearest"
        )
    if packing.impossible_range:
        low, high = packing.impossible_range
        warn(
            f"the valid range of {name}, {low:g} to {high:g}, could hold no data, so it is ignored"
        )
    if has_lost_encoding(variable) and packing.has_range:
        warn(
            f"{name} is missing wherever it is outside its valid range; if it has been computed "
            "from another variable, delete the valid_* attributes that it inherited"
        )
    chunk_bytes = prod(chunk_shape(variable)) * variable.dtype.itemsize
    if is_compressed(variable) and chunk_bytes > max(memory / 3, _LARGE_CHUNK_BYTES):
        warn(
            f"{name} is compressed in chunks of {chunk_bytes / 1e6:,.0f} MB, which are read whole, "
            "so --memory may be exceeded; `nccopy -c` makes smaller ones"
        )
