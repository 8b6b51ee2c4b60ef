"""From treatments to a plan: the chain of stages that each variable needs, and its outputs.

A chain has up to four steps, in this order: the sums along the field's own axes, at points or on a
grid; the chain rule; the sums along columns; and the turning of a vector. Most have only the first.
Means and totals over cells are a part of that first step. Holes are filled after the second.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.column_spline import ColumnRecipe
from gridspline_cli.engine.recipe import Clip, Tally
from gridspline_cli.errors import CallError, listing
from gridspline_cli.planning.blocks import Budget
from gridspline_cli.planning.codecs import Codec
from gridspline_cli.planning.derivatives import COVER, VALUE, Derivative
from gridspline_cli.planning.nearest import map_dims
from gridspline_cli.planning.places import Places
from gridspline_cli.planning.plan import Piece, Plan, Values
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.stages.at_points import AtPoints, FromHeldBlocks
from gridspline_cli.planning.stages.chain_rule import ChainRule
from gridspline_cli.planning.stages.columns import AlongColumns
from gridspline_cli.planning.stages.fill import Filled
from gridspline_cli.planning.stages.on_grid import AfterPoints, OnGrid, without
from gridspline_cli.planning.stages.over_cells import OverAxes, OverPolygons
from gridspline_cli.planning.stages.stage import Stage, StoredNodes, WithStep, early_clip
from gridspline_cli.planning.stages.vectors import Turned
from gridspline_cli.planning.tallies import undershoot_tally
from gridspline_cli.planning.treatments import Treatment
from gridspline_cli.polynomials.scheme import NEAREST

#: Variables that share the weights along their columns. More would save little, and would make
#: the regions so small that compressed chunks are inflated again and again.
_MOST_SHARING = 4
_DOUBLE = np.dtype(np.float64)


def plan_of(
    places: Places, treatments: Mapping[str, Treatment], vectors: Collection[tuple[str, str]] = ()
) -> Plan:
    """The plan that applies the treatments, and turns these pairs. It has no `dataset` yet."""
    treatments = {name: _with_holes(places, t) for name, t in treatments.items()}
    turned = {name for pair in vectors for name in pair}
    alike: dict[object, list[Treatment]] = {}
    for name, treatment in treatments.items():
        if name not in turned:
            alike.setdefault(_sharing(treatment), []).append(treatment)
    groups = [
        g[k : k + _MOST_SHARING] for g in alike.values() for k in range(0, len(g), _MOST_SHARING)
    ]
    groups += [[treatments[x], treatments[y]] for x, y in vectors]

    # A stage keeps its weights and its points for the next time or level. So only the one that is
    # in use is held, or a file of many variables would fill memory with them.
    @lru_cache(maxsize=1)
    def stage_of(number: int) -> Stage:
        group = groups[number]
        own = places.of(group[0].name)
        if group[0].name not in turned:
            return _chain(own, group, group[0].source.codec.real)
        pair = [t.source for t in group if t.is_along_grid]
        first, second = (
            _chain(places.of(t.name), [replace(t, clip=early_clip(t.clip))], _DOUBLE, pair)
            for t in group
        )
        return Turned(own, (group[0], group[1]), first, second)

    plan = Plan()
    for number, group in enumerate(groups):
        stage = stage_of(number)
        dims = _output_dims(places, group[0].source, stage)
        names = tuple(name for treatment in group for name in treatment.outputs)
        order, shape = list(map(list(stage.sizes).index, dims)), [stage.sizes[d] for d in dims]
        encoders = [_Encoder.of(t, order, t.name in turned) for t in group]
        plan.pieces[names] = partial(
            _finished_pieces, partial(stage_of, number), names, dims, encoders
        )
        if any(t.source.is_lazy or (t.levels and t.levels[0].is_lazy) for t in group):
            plan.lazy.update(names)
        for t in group:
            blank = np.broadcast_to(np.zeros((), t.source.codec.dtype), shape)
            plan.outputs |= {n: xr.Variable(dims, blank, *about) for n, about in t.outputs.items()}
    return plan


def _with_holes(places: Places, t: Treatment) -> Treatment:
    """The treatment, with a fill value if it lacks one and some results may be missing."""
    needs_one = t.lacks_fill_value and (t.levels is not None or places.may_lose(t.source))
    return t.with_fill_value() if needs_one else t


def _sharing(t: Treatment) -> object:
    """What must be equal for variables to go through their columns together."""
    if t.levels is None:
        return t
    source = t.source
    kind = (source.codec.real, source.is_lazy, t.is_category, t.clip)
    return (t.levels, tuple(source.dims), t.derivatives, kind)


def _chain(
    places: Places, group: Sequence[Treatment], dtype: np.dtype[Any], pair: Sequence[Source] = ()
) -> Stage:
    """The stages from the nodes of some variables, which have one `_sharing`, to their results.

    A component along a curved grid comes alone, with the `pair` of sources of its vector.
    """
    query, first = places.query, group[0]

    def filled(stage: Stage, source: Source) -> Stage:
        if not (query.options.fills_holes and first.is_reported and map_dims(query, source)):
            return stage
        sources = pair if source in pair else [source]
        needs_both = first.levels is not None
        return Filled(stage, places, sources, sources.index(source), first.clip, needs_both)

    if first.levels is None:
        stage = _with_chain_rule(places, first.source, first.derivatives, dtype, first.clip)
        return filled(stage, first.source)
    (levels, level_dim), key = first.levels, str(query.vertical)
    across, clip = [d for d in first.derivatives if key not in d], early_clip(first.clip)
    fields = [
        filled(_with_chain_rule(places, t.source, across, _DOUBLE, clip), t.source) for t in group
    ]
    known = {*levels.summed_dims, *(query.true if levels.locator else ())}
    slopes = [d for d in across if set(d) <= known]
    coordinate = filled(_with_chain_rule(places, levels, slopes, levels.codec.real, None), levels)
    recipe = ColumnRecipe(
        NEAREST if first.is_category else query.scheme(key),
        outside=query.outside(key),
        missing=first.source.missing,
        clip=first.clip,
        log=query.is_logarithmic(key),
        guarded=query.is_guarded(key),
    )
    return AlongColumns(places, fields, coordinate, level_dim, recipe, first.derivatives, dtype)


def _with_chain_rule(
    places: Places, source: Source, wanted: Sequence[Derivative], dtype: np.dtype[Any], clip: Clip
) -> Stage:
    """A source along its own axes and true coordinates, with derivatives per unit of those."""
    if not source.coordinates:
        return StoredNodes(source, Budget.within(places.query.options.memory_bytes))
    rule = ChainRule(places, source, wanted)
    if rule.is_trivial:
        return _sums(places, source, wanted, dtype, clip)
    inner = _sums(places, source, rule.needed, _DOUBLE, clip)
    return WithStep(inner, partial(rule.step_for, list(inner.sizes)))


def _sums(
    places: Places, source: Source, wanted: Sequence[Derivative], dtype: np.dtype[Any], clip: Clip
) -> Stage:
    """A source along its own axes: first at the points, and then along the separable ones."""
    if source.cell_rules:
        return _over_cells(places, source, dtype, clip)
    options = places.query.options
    separable = [dim for dim in source.summed_dims if dim in places.on_axes]
    at_points = [dim for dim in source.summed_dims if dim not in separable]
    if not at_points:
        return OnGrid(source, places.on_axes, wanted, dtype, clip, options)
    summed = FromHeldBlocks if places.held_blocks else AtPoints
    if not separable:
        return summed(source, places, wanted, dtype, clip)
    firsts = list(dict.fromkeys(without(derivative, separable) for derivative in wanted))
    inner = summed(source.along(at_points), places, firsts, _DOUBLE, early_clip(clip))
    threads = options.thread_count
    return AfterPoints(inner, source.along(separable), places.on_axes, wanted, dtype, clip, threads)


def _over_cells(places: Places, source: Source, dtype: np.dtype[Any], clip: Clip) -> Stage:
    """A source's means or totals over new cells, after its splines along any other axes."""

    def splined(at: Places, own: Source) -> Stage:
        return _with_chain_rule(at, own, [VALUE], _DOUBLE, clip if at is places else None)

    at_points = [dim for dim in source.summed_dims if dim not in places.on_axes]
    rules = {source.cell_rules.get(dim) for dim in at_points}
    if any(rules) and (len(rules) > 1 or len(at_points) != 2):
        raise CallError(
            "on this new grid, means and totals need one method along both horizontal axes, but "
            f"one variable has {listing(map(places.query.lookup.name_of, at_points))} "
            + ("alone; leave it out with --var" if len(at_points) < 2 else "under two")
        )
    inner = splined(places, source.along(set(source.summed_dims) - set(source.cell_rules)))
    if any(rules):
        inner = OverPolygons(inner, source, places, clip, splined)
    return OverAxes(inner, source, places, dtype, clip)


def _output_dims(places: Places, source: Source, stage: Stage) -> list[str]:
    """A list of points comes last. The dimensions of a new grid stand where the old ones stood."""
    points, query = places.point_sizes, places.query
    if places.cells is None:  # only a grid has any
        return sorted(stage.sizes, key=points.__contains__)
    dims, horizontal = [], iter(points)
    for dim in source.dims:
        if dim in source.summed_dims and dim not in places.on_axes:
            dims.append(next(horizontal))
        elif dim in query.level_dims:
            dims += places.lines[str(query.vertical)].dims
        else:
            dims.append(dim)
    return dims


@dataclass(frozen=True)
class _Encoder:
    """Turns one variable's values into its outputs, and completes its tally."""

    names: list[str]
    #: The variable in words, if the user is to be told what happened to it.
    description: str | None
    codec: Codec
    derivatives: tuple[Derivative, ...]
    #: The stage's axes, in the order of the output.
    order: list[int]
    #: A turned component may well be negative where no node is.
    is_turned: bool

    @classmethod
    def of(cls, t: Treatment, order: list[int], is_turned: bool) -> "_Encoder":
        name, (attrs, _) = next(iter(t.outputs.items()))
        words = [name, *(str(attrs.get(key, "")) for key in ("standard_name", "long_name"))]
        description = " ".join(words) if t.is_reported else None
        keys = (*t.derivatives, COVER) if t.has_cover else t.derivatives
        return cls(list(t.outputs), description, t.source.codec, keys, order, is_turned)

    def __call__(self, values: Values) -> Values:
        encoded = [a for d in self.derivatives for a in self.codec.encode(values.arrays[d])]
        arrays = {n: a.transpose(self.order) for n, a in zip(self.names, encoded, strict=True)}
        if self.description is None:
            return Values(arrays, Tally())
        value, tally = values.arrays[VALUE], values.tally
        if not tally.results:  # a stage counts them only if it can do so in passing
            tally += self.codec.tally(value)
        if not self.is_turned:
            tally += undershoot_tally(value, tally, self.description)
        return Values(arrays, tally)


def _finished_pieces(
    stage: Callable[[], Stage], names: tuple[str, ...], dims: list[str], encoders: list[_Encoder]
) -> Iterator[Piece]:
    for piece in stage().pieces():
        region = {dim: piece.region[dim] for dim in dims}
        yield replace(piece.then(partial(_encoded, encoders)), region=region, names=names)


def _encoded(encoders: list[_Encoder], values: list[Values]) -> list[Values]:
    return [encode(own) for encode, own in zip(encoders, values, strict=True)]
