"""The grid that the options ask for: which option sets each coordinate, and its new nodes.

`targets_of` is the way in. It gives each coordinate to one option, and has `NodeMaker` work out the
nodes of that option's value.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.overlaps.polygons import Polygons
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.cells import axis_cells, midway_bounds
from gridspline_cli.fields.axes.coordinate import Coordinate, stored_rounding
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.coordinates import TURN, nearest_turn
from gridspline_cli.fields.geolocation.locator import LAT_LON, tolerance
from gridspline_cli.fields.geolocation.own_datum import OwnDatum
from gridspline_cli.fields.preparation import Preparation
from gridspline_cli.notes import warn
from gridspline_cli.options import PerAxis, per_axis
from gridspline_cli.planning.blocks import Region
from gridspline_cli.planning.cells import NewCells
from gridspline_cli.planning.checks import warn_of_columns
from gridspline_cli.planning.keys import QueryLookup, is_true, is_vertical, with_one_axis_for
from gridspline_cli.planning.like import Template, bounds_like, like_target
from gridspline_cli.planning.new_nodes import NodeMaker, Target, cell_edges, in_old_type
from gridspline_cli.planning.places import Named, Places
from gridspline_cli.planning.query import NO_TARGET_AXES, Query
from gridspline_cli.planning.target_grid import TargetGrid, regular_target


@dataclass(frozen=True, kw_only=True)
class TargetOptions:
    """The options that say which grid is wanted; `gridspline_cli.resample` has their meaning."""

    factor: PerAxis[int | str] = None
    step: PerAxis[Any] = None
    size: PerAxis[int | str] = None
    to: PerAxis[Any] = None
    like: xr.Dataset | xr.DataArray | str | None = None
    like_var: str | None = None
    like_names: bool = False
    to_crs: Any = None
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
    #: What the grid of --like calls the `axes` and their coordinates, where that is not the same.
    like_names: dict[str, str] = field(default_factory=dict)
    #: What declares the results' system, if neither the field's own mapping nor `grid` does.
    mapping: xr.Variable | None = None

    @property
    def new_sizes(self) -> dict[str, int]:
        """The dimensions that the horizontal grid and the vertical coordinate bring."""
        sizes = dict(zip(self.grid.dims, self.grid.shape, strict=True)) if self.grid else {}
        if key := self.query.vertical:
            sizes[self.query.lookup.name_of(key)] = len(self.levels)
        return sizes

    @property
    def has_new_system(self) -> bool:
        """Whether the field's own grid mapping says nothing of the results."""
        return self.grid is not None or self.mapping is not None

    @property
    def takes_vectors(self) -> bool:
        """Whether vectors are to lie along the new grid's axes, which are not east and north."""
        is_curved = self.grid.is_curved if self.grid else bool(self.query.lookup.geolocation.names)
        return is_curved and self.query.options.vector_axes == "target"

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
            ratios["the grid"] = grid.spacing / old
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

        def of_grid(region: Region) -> Region:
            parts = (indices[span] for indices, span in zip(picked.values(), region, strict=True))
            return tuple(slice(part.start, part.stop, part.step) for part in parts)

        def points(region: Region) -> dict[str, Array]:
            assert grid
            if grid.to_true and grid.has_axes:
                found = over_nodes(region)(None, [self._tolerance] * 2)
                nodes = dict(zip(grid.names, found, strict=True))
            else:
                nodes = grid.points(of_grid(region))
            return {key: nodes[name] for key, name in self.grid_names.items()}

        def over_nodes(region: Region) -> Callable[..., Floats]:
            assert grid
            return partial(grid.mapped, of_grid(region), query.options.thread_count)

        def axes(region: Region) -> Floats:
            assert grid and grid.directions
            return grid.directions(of_grid(region))

        within = {d: span for d, span in picks.items() if d not in (*self.axes, *self.new_sizes)}
        along = {
            dim: (target.old_cells, _over_old_cells(target, line(dim, target.bounds).array))
            for dim, target in self.axes.items()
            if target.old_cells and target.bounds is not None
        }
        names = grid.names if grid else ()
        cells = NewCells(query, along, self.polygons, [*picked.values()], names, self.grid_names)
        sizes = {dim: len(span) for dim, span in picked.items()}
        target_axes = axes if grid and self.takes_vectors else None
        found = None if picks else query.grid.preparation.part("places")
        smooth = over_nodes if grid and grid.has_axes else None
        return Places(query, lines, sizes, points, within, cells, target_axes, found, smooth)

    @property
    def _tolerance(self) -> float:
        """How many degrees the true places of the new grid may be off."""
        steps = (self.query.coordinates[key].axis.step for key in self.grid_names)
        return tolerance(min(steps), np.degrees(1))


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
    if wanted.to_crs is not None:
        wanted = _with_grid_in_system(grid, wanted)
    samples = {w: v for option in (wanted.step, wanted.to) for w, v in per_axis(option).items()}
    samples.pop(BARE, None)
    grid = with_one_axis_for(grid, samples).queried_by(samples)
    lookup, options = QueryLookup(grid, samples), grid.options
    found = {word: lookup.find(word) for word in per_axis(wanted.to)}
    warn_of_columns(grid, {w: key for w, key in found.items() if key in grid.names.dims}, [])
    rules, template = _rules(lookup, wanted)
    points = template.nodes if isinstance(template.nodes, TargetGrid) else None
    names = _grid_names(lookup, points) if points else {}
    if not all(is_true(key) or key in grid.names.horizontal for key in names):
        # Fields that share a preparation may differ along these axes.
        grid.preparation = Preparation(variables=grid.preparation.variables)
    named = [key for key, rule in rules.items() if rule.option != "like"]
    clash = [key for key in named if is_true(key) or key in grid.names.horizontal]
    if clash and (points or wanted.to_crs is not None):
        refused = f"--{rules[clash[0]].option} cannot set {lookup.name_of(clash[0])}"
        if isinstance(wanted.like, xr.Dataset) and wanted.to_crs is not None:
            x, y = wanted.like["pixels"].dims[::-1]
            raise CallError(f"the grid of --to-crs has the axes {x} and {y}, so {refused}")
        raise CallError(
            f"--like sets the whole horizontal grid here, so {refused}; give one of them"
        )
    if wanted.like is None and wanted.like_var is not None:
        raise CallError("--like-var names a variable of --like; give that too")
    if wanted.like is None and wanted.like_names:
        raise CallError("--like-names takes the names of the axes of --like; give that too")
    if options.vector_axes == "target" and wanted.like is None and not any(map(is_true, rules)):
        raise CallError(NO_TARGET_AXES)
    if wanted.cells and all(rule.option != "factor" for rule in rules.values()):
        raise CallError("--cells splits cells by a factor; give --factor too")
    kept = [lookup.require(word) for words in options.derivatives for word in words]
    if not rules and not points and (options.gradient or options.hessian or options.vectors):
        kept += grid.names.default_dims
    rules = {k: _KEEP for k in kept if k in grid.names.dims and k not in names} | rules
    if not rules and not points:
        raise CallError(
            "say which grid is wanted, with --factor, --step, --size, --to, --like or --to-crs"
        )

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
        polygons, corners = grid.preparation.kept("new cells", partial(_cells_of, points))
        points = points.with_bounds(corners, grid.dataset)
    typed = (k for k, r in rules.items() if r.option == "to" and not isinstance(r.value, slice))
    listed = frozenset({*typed, *query.kept_dims})
    like_names = _like_names(axes, rules) if wanted.to_crs is None else {}
    mapping = _own_mapping(lookup, points) if template.mapping is None else template.mapping
    return Targets(query, axes, points, names, levels, polygons, listed, like_names, mapping)


def _with_grid_in_system(grid: Grid, wanted: TargetOptions) -> TargetOptions:
    """The options with the grid of --to-crs as `like`, and without the values that lay it out."""
    from gridspline_cli.fields.geolocation.given_system import GivenSystem
    from gridspline_cli.planning.to_crs import grid_in_system

    if wanted.like is not None or wanted.like_var is not None or wanted.like_names:
        raise CallError("--to-crs and --like both give the new grid; give one of them")
    if BARE in per_axis(wanted.factor) or BARE in per_axis(wanted.to):
        raise CallError("with --to-crs, the pixels are set by --step, by --size or by --to AXIS=")
    system = grid.preparation.kept("system", partial(GivenSystem, wanted.to_crs, "--to-crs"))
    rules, rest = dict[str, _Rule](), dict[str, Any]()
    for option in ("step", "size", "to"):
        rest[option] = {}
        for word, value in per_axis(getattr(wanted, option)).items():
            name = BARE if word == BARE else (system.meaning(word) or [None])[0]
            if name is None:
                rest[option][word] = value
            elif name in rules:
                raise CallError(
                    f"--{rules[name].option} and --{option} both set the pixels of --to-crs; give "
                    "one of them"
                )
            else:
                rules[name] = _Rule(option, value)
    rules = dict.fromkeys(LAT_LON, rules[BARE]) | rules if BARE in rules else rules
    like = grid.preparation.kept("pixels", partial(grid_in_system, grid, system, rules))
    return replace(wanted, like=like, **rest)


def _own_mapping(lookup: QueryLookup, points: TargetGrid | None) -> xr.Variable | None:
    """The field's system, for results on its latitudes and longitudes, or if --crs gave it."""
    grid = lookup.grid
    if points and points.names == LAT_LON and not points.is_curved and not points.links:
        return grid.preparation.kept("degrees", OwnDatum(lookup.geolocation).mapping_of_degrees)
    if points or grid.options.crs is None:
        return None
    from gridspline_cli.fields.geolocation.crs import given_crs, mapping_of

    return mapping_of(given_crs(grid.options.crs))


def _like_names(axes: Mapping[str, Target], rules: Mapping[str, _Rule]) -> dict[str, str]:
    names: dict[str, str] = {}
    for dim, target in axes.items():
        if rules[dim].option == "like":
            name, variable = rules[dim].value
            # If the axis and its coordinate have one name, they get the coordinate's.
            names |= {dim: str((*variable.dims, name)[0]), target.coordinate.name: name}
    return {old: new for old, new in names.items() if old != new}


def _cells_of(grid: TargetGrid) -> tuple[Polygons, dict[str, Floats]]:
    polygons, bounds = grid.cells()
    return polygons, bounds()


def _warn_of_placed_axes(query: Query, rules: Mapping[str, _Rule]) -> None:
    """Warn of axes that are not what they seem, if they are given nodes and not just refined."""
    for dim in query.dims:
        if dim in rules and rules[dim].option == "to":
            query.lookup.levels.warn_of_nominal(dim)
            if query.coordinates[dim].kind in LAT_LON:
                query.lookup.geolocation.warn_of_nominal_axes()


def _rules(lookup: QueryLookup, wanted: TargetOptions) -> tuple[dict[str, _Rule], Template]:
    """The rule of each key, and what --like gives.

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
        return rules, Template({})
    if bare.option != "like":
        return _bare_rules(lookup, bare, rules, wanted.cells) | rules, Template({})
    is_given = wanted.to_crs is not None
    template = like_target(lookup.grid, lookup.geolocation, bare.value, wanted.like_var, is_given)
    if isinstance(template.nodes, TargetGrid):
        return rules, template
    return {dim: _Rule("like", nodes) for dim, nodes in template.nodes.items()} | rules, template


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
        return Target(c, maker.like(rule.value.variable))
    step = maker.round_step if is_true(key) else maker.step
    make = {"factor": maker.factor, "step": step, "size": maker.size, "to": maker.to}
    return Target(c, in_old_type(c, make[rule.option](rule.value), rule.option == "factor"))


def _cell_target(query: Query, key: str, rule: _Rule, maker: NodeMaker, like: Any) -> Target:
    """The new cells of a coordinate along which means or totals are wanted."""
    c, (option, value) = query.coordinates[key], rule
    policy = query.outside(key)
    if policy == "extrapolate" or (policy == "clamp" and query.options.missing != "nearest"):
        warn(f"--outside {policy} gives no means or totals beyond the old cells of {c.name}")
    old = None if is_true(key) else axis_cells(query.grid.dataset, c, _periods(query, key))
    if old:  # a variable that is sampled has values out to the same edges
        c = replace(c, axis=c.axis.bounded(c.axis.outside, old.edges[0], old.edges[-1]))
    if option in ("to", "like"):
        nodes = maker.like(value.variable) if option == "like" else maker.to(value)
        bounds = bounds_like(c, like, value.variable, nodes) if option == "like" else None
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
