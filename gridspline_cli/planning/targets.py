"""The grid that the options ask for: which option sets each coordinate, and its new nodes.

`targets_of` is the way in. It gives each coordinate to one option, and has `NodeMaker` work out the
nodes of that option's value.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from math import ceil, floor, inf
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.axis import rounding_of
from gridspline_cli.engine.overlaps.along_axis import AxisCells
from gridspline_cli.engine.overlaps.polygons import Polygons
from gridspline_cli.errors import CallError, DataError, UnreadableValue, listing
from gridspline_cli.fields.axes.cells import axis_cells, between_edges, midway_bounds, midway_edges
from gridspline_cli.fields.axes.coordinate import Coordinate, coordinate_numbers, stored_rounding
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.typed_values import (
    DEGREES_OF_KIND,
    CoordinateReader,
    in_own_units,
    own_units,
)
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.coordinates import TURN, nearest_turn
from gridspline_cli.fields.geolocation.locator import LAT_LON
from gridspline_cli.fields.geolocation.own_datum import OwnDatum
from gridspline_cli.fields.text import number_and_unit, parse_number, whole_number
from gridspline_cli.notes import warn
from gridspline_cli.options import PerAxis, per_axis
from gridspline_cli.planning.blocks import Region
from gridspline_cli.planning.cells import NewCells
from gridspline_cli.planning.checks import warn_of_columns
from gridspline_cli.planning.keys import QueryLookup, is_true, is_vertical
from gridspline_cli.planning.like import (
    TargetGrid,
    bounds_like,
    like_target,
    nodes_like,
    regular_target,
)
from gridspline_cli.planning.places import Named, Places
from gridspline_cli.planning.query import Query


def cell_edges(dataset: xr.Dataset, c: Coordinate) -> Floats:
    """The ascending edges of an axis' cells: its bounds, if they join up, or else midway."""
    nodes = c.nodes()
    name = bounds_of(dataset, c.name) if c.name in dataset.variables else None
    if name and dataset.variables[name].shape[1:] == (2,):
        stored = coordinate_numbers(dataset.variables[name], c.time_units)[0]
        bounds = stored[np.asarray(c.order)].astype(float)
        low, high = np.sort(nearest_turn(bounds, nodes[:, None]) if c.is_angle else bounds).T
        # A thousandth of a step allows for bounds in float32, or typed with a few decimals.
        joined = np.allclose(high[:-1], low[1:], rtol=0, atol=1e-3 * c.axis.step)
        if joined and (low <= nodes).all() and (nodes <= high).all() and (low < high).all():
            return np.append(low, high[-1])
    if len(nodes) < 2:
        raise DataError(f"{c.name} has one node and no bounds, so it has no cell to split")
    return midway_edges(nodes, c.kind, c.axis.period)


# --- The new nodes of one axis, from --factor, --cells, --step, --size, --to or --like.

#: A target's nodes are held whole. Each takes about this many bytes while its blocks are found.
_NODE_BYTES = 64
#: So many nodes fit in the 400 MB that are allowed beside --memory.
_ALWAYS_FITS = 1 << 21
_MONTHS = re.compile(r"([0-9]{0,6}) *(?:(mon|months?)|yrs?|years?)", re.I)


class Target(NamedTuple):
    """An axis' new nodes, in the order of the output."""

    coordinate: Coordinate
    nodes: Array
    #: The new cells as `[cell, 2]`, if the option gives cells and not just nodes.
    bounds: Floats | None = None
    #: The old cells, if means or totals are to be taken between the two.
    old_cells: AxisCells | None = None

    @classmethod
    def between(cls, c: Coordinate, edges: Floats) -> "Target":
        """The cells between these edges, with their centres as nodes."""
        return cls(c, (edges[:-1] + edges[1:]) / 2, between_edges(edges))


class NodeMaker:
    """The nodes that each option asks for, in the direction in which the axis is stored.

    There is a method for each option, which takes the option's value. `what` names the option and
    the axis in messages.
    """

    def __init__(self, coordinate: Coordinate, what: str, memory: int) -> None:
        self.c, self.axis, self.what = coordinate, coordinate.axis, what
        self.direction = coordinate.direction
        self.most = max(memory // _NODE_BYTES, _ALWAYS_FITS)

    def factor(self, value: Any) -> Floats:
        factor = whole_number(self.what, value, ". For other ratios, use --step or --size")
        nodes = self.c.nodes()[:: self.direction]
        if self.axis.period:
            return self._split(np.append(nodes, nodes[0] + self._extent), factor)[:-1]
        return self._split(nodes, factor)

    def cells(self, edges: Floats, value: Any) -> Target:
        split = self._split(edges[:: self.direction], whole_number(self.what, value))
        if self.axis.knots is None and np.ptp(np.diff(edges)) > 0.1 * self.axis.step:
            warn(
                f"the cells of {self.c.name} differ in width, as those on a pole do, so the new "
                "nodes are uneven, which GMT cannot read; --factor alone keeps them even"
            )
        axis = self.axis.bounded(self.axis.outside, edges[0], edges[-1])
        return Target.between(replace(self.c, axis=axis), split)

    def edges(self, option: str, value: Any, old: Floats, slack: float) -> Floats:
        """The new edges of a factor, size or step, from the first of the `old` ones to the last.

        A step that does not fit leaves a narrower last cell. `slack` is the rounding of `old`.
        """
        if option == "factor":
            return self._split(old[:: self.direction], whole_number(self.what, value))
        first, last = (_as_meant(end, slack) for end in old[[0, -1]][:: self.direction])
        if option == "size":
            return np.linspace(first, last, self._fitting(whole_number(self.what, value)) + 1)
        if self.c.time_units and (months := _MONTHS.fullmatch(str(value).strip())):
            count = max(int(months[1] or 1), 1) * (1 if months[2] else 12)
            starts = self.c.time_units.month_starts(old[0] + slack, old[-1] - slack, count)
            return np.array([first, *starts[:: self.direction], last])
        step = abs(self._positive_step(value))
        steps = max(abs(last - first) - max(2 * slack, 1e-9 * step), 0) / step
        return np.append(self._progression(first, step * self.direction, steps), last)

    def round_edges(self, value: Any, low: float, high: float) -> Floats:
        """Multiples of a step, from the last at or below `low` to the first at or above `high`."""
        step = abs(self._step(value))
        first = round(floor(low / step + 1e-6) * step, 9)
        edges = self._progression(first, step, ceil((high - first) / step - 1e-6))
        if self.c.is_angle:
            return np.unique(edges.clip(max=first + TURN))
        return np.unique(edges.clip(-90, 90)) if self.c.kind == "lat" else edges

    def size(self, value: Any) -> Floats:
        size = self._fitting(whole_number(self.what, value))
        if size > 1 and not self._extent:
            raise CallError(f"{self.c.name} has one node, so it cannot be given {size}")
        last = self._first + self._extent if self.axis.period else self._ends[1]
        return np.linspace(self._first, last, size, endpoint=not self.axis.period)

    def step(self, value: Any) -> Floats:
        step = self._positive_step(value)
        # The last node fits if it is on the axis' own last, within that one's rounding.
        slack = max(*self.axis.allowance, 1e-9 * abs(step)) * (-1 if self.axis.period else 1)
        steps = (abs(self._extent) + slack) / abs(step)
        return self._progression(self._first, abs(step) * self.direction, steps)

    def round_step(self, value: Any) -> Floats:
        """The multiples of a step that lie within the axis, whose ends are no round numbers."""
        step = abs(self._step(value))
        first = ceil(self.axis.start / step - 1e-6) * step
        if self.axis.period:
            return self._progression(round(first, 9), step, self.axis.period / step - 1e-6)
        if first > self.axis.stop + 1e-6 * step:
            raise CallError(f"{self.what} is {value}, which is more than the grid's whole extent")
        return self._progression(round(first, 9), step, (self.axis.stop - first) / step + 1e-6)

    def to(self, value: Any) -> Floats:
        if not isinstance(value, slice):
            nodes = self._read(value)
            self._warn_of_mixed_units(value)
            steps = np.diff(nodes.astype(np.float64))
            if not ((steps > 0).all() or (steps < 0).all()):
                raise CallError(
                    f"{self.what} must ascend or descend, but is {listing(np.ravel(value))}"
                )
            return nodes
        first, last = (float(self._read([end])[0]) for end in (value.start, value.stop))
        step = self._step(value.step)
        # Bare ends with a step of 6h or 2km are usual, unless that step passes the whole range.
        is_usual = parse_number(str(value.step)) is None and abs(step) <= abs(last - first)
        parts = [value.start, value.stop, *([] if is_usual else [value.step])]
        self._warn_of_mixed_units(list(map(str, parts)))
        if self.c.is_angle and last < first and step > 0:  # eastward across the seam
            first, last = (first - TURN, last) if first > TURN / 2 else (first, last + TURN)
        if step < 0 and last > first:
            raise CallError(f"{self.what} has a negative step, but runs up from {value.start}")
        step = abs(step) if last >= first else -abs(step)
        slack = 1e-9 + 4 * np.spacing(max(abs(first), abs(last))) / abs(step)
        return self._progression(first, step, (last - first) / step + slack)

    def like(self, other: Any) -> Array:
        self._fitting(len(nodes := nodes_like(self.c, other)))
        return self._complete(nodes)

    @property
    def _ends(self) -> Floats:
        if self.c.dtype == np.float32:  # 0.1 was meant, not 0.10000000149
            return np.array([float(str(np.float32(end))) for end in self.c.ends])
        return self.c.ends

    @property
    def _first(self) -> float:
        return float(self._ends[0])

    @property
    def _extent(self) -> float:
        return (
            self.direction * self.axis.period if self.axis.period else float(np.diff(self._ends)[0])
        )

    def _step(self, value: Any) -> float:
        if not (step := CoordinateReader(self.c).length(self.what, value)):
            raise CallError(f"{self.what} has a step of 0; it must be more")
        return step

    def _positive_step(self, value: Any) -> float:
        if (step := self._step(value)) < 0 < self.direction:
            raise CallError(f"{self.what} is {value}; it must be positive")
        return step

    def _read(self, values: Any) -> Array:
        try:
            return self._complete(CoordinateReader(self.c).read(values))
        except UnreadableValue as error:
            raise CallError(f"{self.what}: {error}") from None

    def _warn_of_mixed_units(self, values: Any) -> None:
        """In ``500,700,850hPa`` the unit was meant for all, but holds only for the last."""
        values = np.ravel(values)
        if values.dtype.kind != "U" or self.c.kind in DEGREES_OF_KIND:  # 10W,5 is as meant
            return
        texts = values.tolist()
        typed = (number_and_unit(t) for t in texts if parse_number(t) is None)
        units = [u for _, u in filter(None, typed) if in_own_units(self.c, 1, u) not in (None, 1)]
        if units and (bare := next(filter(parse_number, texts), None)):
            warn(
                f"{self.what}: {bare} has no unit, so it is in {own_units(self.c)}; if "
                f"{units[0]} was meant, write {bare}{units[0]}"
            )

    def _complete(self, nodes: Array) -> Array:
        if not nodes.size or not np.isfinite(nodes).all():
            raise CallError(f"{self.what} has no nodes, or one without a value")
        return nodes

    def _progression(self, first: float, step: float, steps: float) -> Floats:
        """`first`, and as many whole `steps` on."""
        nodes = first + step * np.arange(self._fitting(steps + 1))
        # Three steps of 0.1 were meant to be 0.3.
        decimals = next(
            (k for k in range(10) if (round(first, k), round(step, k)) == (first, step)), None
        )
        exact = decimals is not None and np.abs(nodes).max() * 10.0**decimals < 2**48
        return nodes.round(decimals or 0) if exact else nodes

    def _split(self, nodes: Floats, factor: int) -> Floats:
        """The nodes, with each gap cut into `factor` equal parts."""
        self._fitting(max(len(nodes) - 1, 1) * factor)
        inner = nodes[:-1, None] + np.diff(nodes)[:, None] * np.arange(factor) / factor
        return np.append(inner, nodes[-1])

    def _fitting(self, size: float) -> int:
        if not size <= self.most:
            raise CallError(
                f"{self.what} asks for {size:,.0f} nodes on one axis; the limit is {self.most:,} "
                "under this --memory. Ask for fewer, or raise it"
            )
        return floor(size)


def _as_meant(number: float, slack: float) -> float:
    """The number with the fewest decimals within `slack` of this one."""
    rounded = (round(float(number), decimals) for decimals in range(10))
    return next((x for x in rounded if abs(x - number) <= slack), number)


def in_old_type(c: Coordinate, nodes: Array, keeps_nodes: bool) -> Array:
    """The nodes in the old coordinate's type, where that loses nothing that matters.

    A grid that `keeps_nodes` may be rounded by a small share of a step, as the old one was.
    """
    if (
        c.dtype.kind not in "iuf"
        or nodes.dtype.itemsize < 8
        or (c.time_units and c.time_units.zero)
    ):
        return nodes
    with np.errstate(all="ignore"):
        typed = nodes.astype(c.dtype)
    if np.array_equal(typed, nodes):
        return typed
    if keeps_nodes and c.dtype.kind == "f":
        fine = len(nodes) < 2 or rounding_of(typed).max() < 0.002 * np.abs(np.diff(nodes)).min()
        return typed if fine else nodes
    return nodes


# --- The grid that the options ask for: which option sets each coordinate, and its new nodes.


@dataclass(frozen=True, kw_only=True)
class TargetOptions:
    """The options that say which grid is wanted; `gridspline_cli.resample` has their meaning."""

    factor: PerAxis[int | str] = None
    step: PerAxis[Any] = None
    size: PerAxis[int | str] = None
    to: PerAxis[Any] = None
    like: xr.Dataset | xr.DataArray | str | None = None
    cells: bool = False


@dataclass(frozen=True)
class Targets:
    """The new grid, in up to three parts, and the `query` of all their coordinates."""

    query: Query
    #: The field's own axes that get new nodes, each on its own.
    axes: dict[str, Target]
    #: A horizontal grid that is a set of points, and which of its names each key takes.
    grid: TargetGrid | None = None
    grid_names: dict[str, str] = field(default_factory=dict)
    #: The nodes of the query's vertical coordinate.
    levels: Array = field(default_factory=lambda: np.empty(0))
    #: The cells of `grid`, if means or totals are to be taken over them.
    polygons: Polygons | None = None
    #: The coordinates whose nodes were typed one by one, or are kept.
    listed: frozenset[str] = frozenset()

    @property
    def new_sizes(self) -> dict[str, int]:
        """The dimensions that the horizontal grid and the vertical coordinate bring."""
        sizes = dict(zip(self.grid.dims, self.grid.shape, strict=True)) if self.grid else {}
        if key := self.query.vertical:
            sizes[self.query.lookup.name_of(key)] = len(self.levels)
        return sizes

    def coarsening(self, dims: Collection[str]) -> dict[str, float]:
        """By how much the steps grow along those of the field's `dims` that get a regular set."""
        query, grid, ratios = self.query, self.grid, {}
        for dim, (c, nodes, _, _) in self.axes.items():
            if dim in dims and dim not in self.listed and len(nodes) > 1 and c.axis.size > 1:
                ratios[c.name] = (
                    float(np.median(np.abs(np.diff(nodes.astype(float))))) / c.axis.step
                )
        horizontal = query.horizontal_dims or set(self.grid_names)
        if grid and not horizontal.isdisjoint(dims) and self.listed.isdisjoint(self.grid_names):
            if query.true:
                old = query.lookup.geolocation.spacing
            else:
                old = max(query.coordinates[dim].axis.step for dim in self.grid_names)
            ratios["the grid"] = grid.spacing() / old
        return ratios

    def places(self, picks: Mapping[str, slice]) -> Places:
        """The places of the results, or of the part that `picks` takes along their dimensions."""
        query, grid = self.query, self.grid

        def line(dim: str, nodes: Array) -> Named:
            return Named([dim], nodes[picks.get(dim, slice(None))])

        lines = {dim: line(dim, target.nodes) for dim, target in self.axes.items()}
        if key := query.vertical:
            lines[key] = line(query.lookup.name_of(key), query.vertical_numbers(self.levels))
        dims = grid.dims if grid else ()
        picked = {dim: range(self.new_sizes[dim])[picks.get(dim, slice(None))] for dim in dims}

        def points(region: Region) -> dict[str, Array]:
            assert grid
            y, x = (indices[span] for indices, span in zip(picked.values(), region, strict=True))
            nodes = grid.points((slice(y.start, y.stop, y.step), slice(x.start, x.stop, x.step)))
            return {key: nodes[name] for key, name in self.grid_names.items()}

        within = {d: span for d, span in picks.items() if d not in (*self.axes, *self.new_sizes)}
        along = {
            dim: (target.old_cells, _over_old_cells(target, line(dim, target.bounds).array))
            for dim, target in self.axes.items()
            if target.old_cells and target.bounds is not None
        }
        names = grid.names if grid else ()
        cells = NewCells(query, along, self.polygons, [*picked.values()], names, self.grid_names)
        sizes = {dim: len(span) for dim, span in picked.items()}
        return Places(query, lines, sizes, points, within, cells)


def _over_old_cells(target: Target, bounds: Floats) -> Floats:
    """New bounds, moved to the year of a climatology. Its period is no one number of days."""
    if not target.coordinate.is_yearly:
        return bounds
    middles = bounds.mean(axis=1)
    return bounds + (target.coordinate.place(middles) - middles)[:, None]


class _Rule(NamedTuple):
    """The option that sets a coordinate's nodes, and its value."""

    option: str
    value: Any


#: For an axis that is interpolated only for the sake of a derivative.
_KEEP = _Rule("factor", 1)


def targets_of(grid: Grid, wanted: TargetOptions) -> Targets:
    """The new grid of a field."""
    samples = {w: v for option in (wanted.step, wanted.to) for w, v in per_axis(option).items()}
    samples.pop(BARE, None)
    grid = grid.queried_by(samples)
    lookup, options = QueryLookup(grid, samples), grid.options
    found = {word: lookup.find(word) for word in per_axis(wanted.to)}
    warn_of_columns(grid, {w: key for w, key in found.items() if key in grid.names.dims}, [])
    rules, points = _rules(lookup, wanted)
    names = _grid_names(lookup, points) if points else {}
    if clash := [k for k in rules if points and (is_true(k) or k in grid.names.horizontal)]:
        raise CallError(
            f"--like sets the whole horizontal grid here, so --{rules[clash[0]].option} cannot set "
            f"{lookup.name_of(clash[0])}; give one of them"
        )
    if wanted.cells and all(rule.option != "factor" for rule in rules.values()):
        raise CallError("--cells splits cells by a factor; give --factor too")
    kept = [lookup.require(word) for words in options.derivatives for word in words]
    if not rules and not points and (options.gradient or options.hessian or options.vectors):
        kept += grid.names.default_dims
    rules = {k: _KEEP for k in kept if k in grid.names.dims and k not in names} | rules
    if not rules and not points:
        raise CallError("say which grid is wanted, with --factor, --step, --size, --to or --like")

    keys = [*rules, *names]
    own = [dim for dim in grid.names.dims if dim in keys]
    query = Query(lookup, [*own, *(key for key in keys if key not in own)], at_points=False)
    query.kept_dims |= {key for key, rule in rules.items() if rule is _KEEP}
    made = {
        key: _target(query, key, rules[key], wanted) for key in query.coordinates if key in rules
    }
    axes = {dim: made[dim] for dim in own if dim in made}
    query.coordinates |= {dim: target.coordinate for dim, target in axes.items()}
    _warn_of_placed_axes(query, rules)
    if query.true and not points:
        OwnDatum(lookup.geolocation).warn_of_plain_places()
        nodes = {lookup.name_of(key): made[key].nodes for key in query.true}
        bounds = {lookup.name_of(k): b for k in query.true if (b := made[k].bounds) is not None}
        points = regular_target(nodes, bounds, lookup.geolocation)
        names = dict(zip(query.true, points.names, strict=True))
    levels = made[query.vertical].nodes if query.vertical else np.empty(0)
    polygons = None
    if points and any(map(query.has_cells, names)):
        polygons, bounds_of_grid = points.cells()
        points = points.with_bounds(bounds_of_grid(), grid.dataset)
    typed = (k for k, r in rules.items() if r.option == "to" and not isinstance(r.value, slice))
    return Targets(
        query, axes, points, names, levels, polygons, frozenset({*typed, *query.kept_dims})
    )


def _warn_of_placed_axes(query: Query, rules: Mapping[str, _Rule]) -> None:
    """Warn of axes that are not what they seem, if they are given nodes and not just refined."""
    for dim in query.dims:
        if dim in rules and rules[dim].option == "to":
            query.lookup.levels.warn_of_nominal(dim)
            if query.coordinates[dim].kind in LAT_LON:
                query.lookup.geolocation.warn_of_nominal_axes()


def _rules(
    lookup: QueryLookup, wanted: TargetOptions
) -> tuple[dict[str, _Rule], TargetGrid | None]:
    """The rule of each key, and the grid of --like if that is a set of points.

    An option that names its axis wins over one that does not.
    """
    given: dict[str, Mapping[str, Any]] = {
        "factor": per_axis(wanted.factor),
        "step": per_axis(wanted.step),
        "size": per_axis(wanted.size),
        "to": per_axis(wanted.to),
        "like": {} if wanted.like is None else {BARE: wanted.like},
    }
    rules: dict[str, _Rule] = {}
    for option, values in given.items():
        for key, value in lookup.resolved(f"--{option}", values).items():
            if key in rules:
                axes = "the same axes" if key == BARE else lookup.name_of(key)
                raise CallError(
                    f"--{rules[key].option} and --{option} both set {axes}; give one of them"
                )
            rules[key] = _Rule(option, value)
    if (bare := rules.pop(BARE, None)) is None:
        return rules, None
    if bare.option != "like":
        return _bare_rules(lookup, bare, rules, wanted.cells) | rules, None
    target = like_target(lookup.grid, lookup.geolocation, bare.value)
    if isinstance(target, TargetGrid):
        return rules, target
    return {dim: _Rule("like", nodes) for dim, nodes in target.items()} | rules, None


def _bare_rules(
    lookup: QueryLookup, bare: _Rule, named: Mapping[str, _Rule], cells: bool
) -> dict[str, _Rule]:
    """The rules that a value with no axis gives to the default axes that are not `named`."""
    names, sizes = lookup.axes, lookup.grid.dataset.sizes
    if bare.option == "to" and len(names.dims) > 1:
        raise CallError(
            f"--to needs an axis, as in AXIS=FIRST/LAST/STEP; the axes are {names.listing}"
        )
    dims = names.dims if len(names.dims) == 1 and not names.auxiliary_latlon else names.default_dims
    if not (free := [dim for dim in dims if dim not in named]):
        raise CallError(
            f"--{bare.option} {bare.value} is left with no axis to apply to; name one of "
            f"{names.listing}, as in --{bare.option} AXIS={bare.value}"
        )
    return {dim: _KEEP if sizes[dim] == 1 and not cells else bare for dim in free}


def _grid_names(lookup: QueryLookup, target: TargetGrid) -> dict[str, str]:
    """For each key that a grid of points sets, which of the grid's names gives its numbers."""
    if tuple(lookup.geolocation.names) == target.names:
        return dict(zip(lookup.true_keys, target.names, strict=True))
    if target.names != LAT_LON:
        return {lookup.axes.require(name): name for name in target.names}
    # Staggered latitudes and longitudes all go to the same places.
    return {dim: str(kind) for dim, kind in lookup.axes.kinds.items() if kind in LAT_LON}


def _target(query: Query, key: str, rule: _Rule, wanted: TargetOptions) -> Target:
    c = query.coordinates[key]
    maker = NodeMaker(c, f"--{rule.option} for {c.name}", query.options.memory_bytes)
    splits_cells = wanted.cells and rule.option == "factor" and rule is not _KEEP
    if is_vertical(key) and rule.option != "to":
        raise CallError(
            f"{c.name} has no nodes of its own to refine; list them with --to {c.name}=A,B,C"
        )
    if is_true(key) and rule.option == "factor":
        own = listing(map(query.lookup.name_of, query.grid.names.horizontal))
        raise CallError(
            f"--factor refines a grid's own axes, {own}; for {c.name}, give --step, --size or --to"
        )
    if query.has_cells(key) and not is_vertical(key):
        return _cell_target(query, key, rule, maker, wanted.like)
    if splits_cells:
        return maker.cells(cell_edges(query.grid.dataset, c), rule.value)
    if rule.option == "like":
        return Target(c, maker.like(rule.value))
    step = maker.round_step if is_true(key) else maker.step
    make = {"factor": maker.factor, "step": step, "size": maker.size, "to": maker.to}
    return Target(c, in_old_type(c, make[rule.option](rule.value), rule.option == "factor"))


def _cell_target(query: Query, key: str, rule: _Rule, maker: NodeMaker, like: Any) -> Target:
    """The new cells of a coordinate along which means or totals are wanted."""
    c, (option, value) = query.coordinates[key], rule
    if (policy := query.outside(key)) in ("clamp", "extrapolate"):
        warn(f"--outside {policy} gives no means or totals beyond the old cells of {c.name}")
    old = None if is_true(key) else axis_cells(query.grid.dataset, c, _periods(query, key))
    if old:  # a variable that is sampled has values out to the same edges
        c = replace(c, axis=c.axis.bounded(c.axis.outside, old.edges[0], old.edges[-1]))
    if option in ("to", "like"):
        nodes = maker.like(value) if option == "like" else maker.to(value)
        bounds = bounds_like(c, like, value, nodes) if option == "like" else None
        target = Target(c, nodes, _around(c, nodes, maker.what) if bounds is None else bounds)
        _warn_unless_joined(c, bounds)
    elif old:
        target = Target.between(c, maker.edges(option, value, old.edges, old.slack))
    else:
        geolocation = query.lookup.geolocation
        low, high = geolocation.extent_of_cells[query.true.index(key)]
        if option == "step":
            target = Target.between(c, maker.round_edges(value, low, high))
        else:
            target = Target.between(c, maker.edges(option, value, np.array([low, high]), 0))
    assert target.bounds is not None
    turn = c.axis.period or (TURN if c.is_angle else inf)
    if np.abs(np.diff(target.bounds)).sum() > turn * (1 + 1e-6) + (old.slack if old else 0):
        warn(
            f"the new cells of {c.name} go round more than once, so a total over them counts some "
            "places twice"
        )
    if old and option == "like":  # the rounding of either grid's nodes is no overlap
        slack = min(stored_rounding(target.nodes).max(), 1e-3 * np.diff(old.edges).min())
        old = replace(old, slack=max(old.slack, float(slack)))
    nodes = target.nodes if option == "like" else in_old_type(c, target.nodes, False)
    return target._replace(nodes=nodes, old_cells=old)


def _periods(query: Query, dim: str) -> str | None:
    """The coordinate that has the variables' periods along a time axis, if the axis has none."""
    lookup = query.grid.names
    names = [name for name in lookup.data if dim in lookup.dataset.variables[name].dims]
    owners = {
        lookup.bounded_coordinate(name, dim): name
        for name in (names if lookup.is_dated(dim) else ())
        if query.of(name).cell_method(dim)
    }
    if len(owners) > 1:
        raise CallError(
            f"{listing(owners.values())} stand for different periods along {lookup.name_of(dim)}; "
            "choose those with the same ones by --var"
        )
    return next((name for name in owners if name != lookup.name_of(dim)), None)


def _around(c: Coordinate, nodes: Array, what: str) -> Floats:
    """The cells that have these nodes as their centres."""
    if len(nodes) < 2:
        raise CallError(
            f"{what} gives one node, which has no cell; --size {c.name}=1 takes the whole axis, "
            f"and --method {c.name}=quintic samples it there"
        )
    x = nodes.astype(np.float64)
    steps = np.diff(np.unwrap(x, period=TURN) if c.is_angle and np.ptp(x) > TURN / 2 else x)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise DataError(f"{what} gives nodes that are out of order, so they have no cells")
    return midway_bounds(c, nodes)


def _warn_unless_joined(c: Coordinate, bounds: Floats | None) -> None:
    if bounds is not None and len(bounds) > 1:
        low, high = np.sort(bounds[np.argsort(bounds.mean(axis=1))], axis=1).T
        apart = low[1:] - high[:-1]
        if (
            np.abs(nearest_turn(apart, 0) if c.is_angle else apart) > 1e-3 * (high - low)[1:]
        ).any():
            warn(
                f"the cells of {c.name} in --like overlap or leave gaps: each gets its true "
                "value, but together they do not keep the total"
            )
