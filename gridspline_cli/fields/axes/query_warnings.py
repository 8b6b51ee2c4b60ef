"""Warnings for requests that are answered as they stand, but may well mean something else."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.from_variable import coordinate_numbers
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.other_dates import is_valid_time
from gridspline_cli.fields.cf.attributes import bounds_of, cell_methods, text_attribute
from gridspline_cli.fields.cf.coordinate_kinds import bare_name, coordinate_kind, kind_from_name
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import DAY, measure_of, units_of
from gridspline_cli.fields.notes import warn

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
            warn(
                f"{word} is not used: the field has one {level} only, {_text_of(variables[level])}"
            )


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


def warn_of_sums(grid: Grid, names: Iterable[str], changed_dims: Collection[str]) -> None:
    """Warn of variables that are totals over their cells, along an axis that changes."""
    lookup, summed = grid.names, dict[str, list[str]]()
    for name in names:
        variable = grid.dataset.variables[name]
        methods = cell_methods(variable)
        for dim in [dim for dim in changed_dims if dim in variable.dims]:
            words = {dim, lookup.name_of(dim), "area" if dim in lookup.horizontal else dim}
            if lookup.kinds[dim] == "time":
                words.add("time")
            if any(methods.get(word) == "sum" for word in words):
                summed.setdefault(name, []).append(lookup.name_of(dim))
    if summed:
        axes = dict.fromkeys(axis for along in summed.values() for axis in along)
        warn(
            f"the values of {listing(summed)} are sums over each cell of {listing(axes)}: they "
            "stay amounts per old cell, so their total is not kept"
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
        return time_units.texts(
            np.ravel(coordinate_numbers(variable, time_units)[0]).astype(float)
        )[0]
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
