"""The grid that the options ask for: which option sets each coordinate, and its new nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.query_warnings import warn_of_columns
from gridspline_cli.fields.geolocation.locator import LAT_LON
from gridspline_cli.fields.geolocation.target_grid import TargetGrid, regular_target
from gridspline_cli.fields.options import PerAxis, per_axis
from gridspline_cli.fields.queries.lookup import QueryLookup, is_true, is_vertical
from gridspline_cli.fields.queries.query import Query
from gridspline_cli.fields.resampling.cell_edges import cell_edges
from gridspline_cli.fields.resampling.like import like_target
from gridspline_cli.fields.resampling.target_nodes import (
    NodeMaker,
    Target,
    in_old_type,
    warn_of_aliasing,
)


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

    @property
    def new_sizes(self) -> dict[str, int]:
        """The dimensions that the horizontal grid and the vertical coordinate bring."""
        sizes = dict(zip(self.grid.dims, self.grid.shape, strict=True)) if self.grid else {}
        if key := self.query.vertical:
            sizes[self.query.lookup.name_of(key)] = len(self.levels)
        return sizes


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
    warn_of_columns(grid, {w: dim for w in per_axis(wanted.to) if (dim := grid.names.find(w))}, [])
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
    made = {
        key: _target(query, key, rules[key], wanted.cells)
        for key in query.coordinates
        if key in rules
    }
    axes = {dim: made[dim] for dim in own if dim in made}
    query.coordinates |= {dim: target.coordinate for dim, target in axes.items()}
    if query.true and not points:
        nodes = {lookup.name_of(key): made[key].nodes for key in query.true}
        points = regular_target(nodes, lookup.geolocation)
        names = dict(zip(query.true, points.names, strict=True))
    levels = made[query.vertical].nodes if query.vertical else np.empty(0)
    return Targets(query, axes, points, names, levels)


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


def _target(query: Query, key: str, rule: _Rule, cells: bool) -> Target:
    c = query.coordinates[key]
    maker = NodeMaker(c, f"--{rule.option} for {c.name}", query.options.memory_bytes)
    splits_cells = cells and rule.option == "factor" and rule is not _KEEP
    if is_vertical(key) and rule.option != "to":
        raise CallError(
            f"{c.name} has no nodes of its own to refine; list them with --to {c.name}=A,B,C"
        )
    if is_true(key) and rule.option == "factor":
        own = listing(map(query.lookup.name_of, query.grid.names.horizontal))
        raise CallError(
            f"--factor refines a grid's own axes, {own}; for {c.name}, give --step, --size or --to"
        )
    if splits_cells:
        target = maker.cells(cell_edges(query.grid.dataset, c), rule.value)
    elif rule.option == "like":
        target = Target(c, maker.like(rule.value))
    else:
        step = maker.round_step if is_true(key) else maker.step
        make = {"factor": maker.factor, "step": step, "size": maker.size, "to": maker.to}
        target = Target(c, in_old_type(c, make[rule.option](rule.value), rule.option == "factor"))
    is_list = rule.option == "to" and not isinstance(rule.value, slice)
    if not is_list and rule is not _KEEP and key in query.dims:
        warn_of_aliasing(c, target.nodes)
    return target
