"""From treatments to jobs: the chain of stages that each variable needs, and its outputs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.column_spline import ColumnRecipe
from gridspline_cli.engine.recipe import Clip
from gridspline_cli.planning.blocks import Budget
from gridspline_cli.planning.plan import Finished, Job, Piece
from gridspline_cli.planning.query import VALUE, Derivative
from gridspline_cli.planning.sources import Codec, Source
from gridspline_cli.planning.stages.chain_rule import ChainRule, Rederived
from gridspline_cli.planning.stages.columns import AlongColumns
from gridspline_cli.planning.stages.sampler import Sampler
from gridspline_cli.planning.stages.stage import Stage, StoredNodes, Values
from gridspline_cli.planning.stages.vectors import EastAndNorth
from gridspline_cli.planning.tallies import undershoot_tally
from gridspline_cli.planning.treatments import Treatment
from gridspline_cli.polynomials.scheme import NEAREST

#: Variables that share the weights along their columns. More would save little, and would make
#: the boxes so small that compressed chunks are inflated again and again.
_MOST_SHARING = 4
_DOUBLE = np.dtype(np.float64)


def jobs_of(
    sampler: Sampler,
    treatments: Mapping[str, Treatment],
    vectors: Collection[tuple[str, str]] = (),
) -> tuple[list[Job], dict[str, dict[str, xr.Variable]]]:
    """The jobs that apply the treatments, and each treatment's outputs as placeholders."""
    treatments = {name: _with_holes(sampler, t) for name, t in treatments.items()}
    turned = {name for pair in vectors for name in pair}
    alike: dict[object, list[Treatment]] = {}
    for name, treatment in treatments.items():
        if name not in turned:
            alike.setdefault(_sharing(treatment), []).append(treatment)
    groups = [
        g[k : k + _MOST_SHARING] for g in alike.values() for k in range(0, len(g), _MOST_SHARING)
    ]
    chains = [(group, _stage(sampler, group, group[0].source.codec.real)) for group in groups]
    for x, y in vectors:
        pair = treatments[x], treatments[y]
        chains.append((list(pair), _vector_stage(sampler, pair)))

    jobs, placeholders = [], {}
    for group, stage in chains:
        dims = sampler.output_dims(group[0].source, stage)
        names = tuple(name for treatment in group for name in treatment.outputs)
        sources = [s for t in group for s in (t.source, *(t.levels[:1] if t.levels else ()))]
        encoders = [_Encoder.of(t, list(stage.sizes), dims, t.name in turned) for t in group]
        pieces = partial(_pieces, stage, names, dims, encoders)
        jobs.append(Job(names, pieces, any(source.is_lazy for source in sources)))
        for treatment in group:
            blank = np.zeros((), treatment.source.codec.dtype)
            values = np.broadcast_to(blank, [stage.sizes[dim] for dim in dims])
            placeholders[treatment.name] = {
                name: xr.Variable(dims, values, *described)
                for name, described in treatment.outputs.items()
            }
    return jobs, {name: placeholders[name] for name in treatments}


def _with_holes(sampler: Sampler, t: Treatment) -> Treatment:
    """The treatment, with a fill value if it lacks one and some results may be missing."""
    needs_one = t.lacks_fill_value and (t.levels is not None or sampler.may_lose(t.source))
    return t.with_fill_value() if needs_one else t


def _sharing(t: Treatment) -> object:
    """What must be equal for variables to go through their columns together."""
    if t.levels is None:
        return t
    source = t.source
    kind = (source.codec.real, source.is_lazy, t.is_category, t.clip)
    return (t.levels, tuple(source.dims), t.derivatives, kind)


def _stage(sampler: Sampler, group: Sequence[Treatment], dtype: np.dtype[Any]) -> Stage:
    """The stages from the nodes of some variables, which have one `_sharing`, to their results."""
    query, first = sampler.query, group[0]
    if first.levels is None:
        return _summed(sampler, first.source, first.derivatives, dtype, first.clip)
    (levels, level_dim), key = first.levels, str(query.vertical)
    across = [d for d in first.derivatives if key not in d]
    # Only the last step may clip to a range: the columns need the values as they are.
    clip = first.clip if first.clip == "cell" else None
    fields = [_summed(sampler, t.source, across, _DOUBLE, clip) for t in group]
    known = {*levels.summed_dims, *(query.true if levels.locator else ())}
    slopes = [d for d in across if set(d) <= known]
    coordinate = _summed(sampler, levels, slopes, levels.codec.real, None)
    recipe = ColumnRecipe(
        NEAREST if first.is_category else query.scheme(key),
        outside=query.outside(key),
        missing=first.source.missing,
        clip=first.clip,
        log=query.is_logarithmic(key),
        guarded=query.is_guarded(key),
    )
    return AlongColumns(sampler, fields, coordinate, level_dim, recipe, first.derivatives, dtype)


def _summed(
    sampler: Sampler,
    source: Source,
    derivatives: Sequence[Derivative],
    dtype: np.dtype[Any],
    clip: Clip,
) -> Stage:
    """A source along its own axes and true coordinates, with derivatives per unit of those."""
    if not source.coordinates:
        return StoredNodes(source, Budget.within(sampler.query.options.memory_bytes))
    rule = ChainRule(sampler, source, derivatives)
    if rule.is_trivial:
        return sampler.sums(source, derivatives, dtype, clip)
    return Rederived(sampler.sums(source, rule.needed, _DOUBLE, clip), rule)


def _vector_stage(sampler: Sampler, pair: tuple[Treatment, Treatment]) -> Stage:
    # A range bounds the turned components, while a cell's corners hold the unturned ones.
    is_range = pair[0].clip != "cell"
    x, y = (_stage(sampler, [replace(t, clip=None) if is_range else t], _DOUBLE) for t in pair)
    return EastAndNorth(sampler, pair, x, y)


@dataclass(frozen=True)
class _Encoder:
    """Turns one variable's values into its outputs, and completes its tally."""

    #: The name to count under, if the user is to be told.
    name: str | None
    description: str
    codec: Codec
    derivatives: tuple[Derivative, ...]
    #: The stage's axes, in the order of the output.
    order: list[int]
    #: A turned component may well be negative where no node is.
    is_turned: bool

    @classmethod
    def of(
        cls, t: Treatment, stage_dims: list[str], dims: list[str], is_turned: bool
    ) -> "_Encoder":
        name, (attrs, _) = next(iter(t.outputs.items()))
        words = [name, *(str(attrs.get(key, "")) for key in ("standard_name", "long_name"))]
        order = list(map(stage_dims.index, dims))
        reported = name if t.is_reported else None
        return cls(reported, " ".join(words), t.source.codec, t.derivatives, order, is_turned)

    def __call__(self, values: Values) -> Finished:
        encoded = [a for d in self.derivatives for a in self.codec.encode(values.arrays[d])]
        arrays: list[Array] = [array.transpose(self.order) for array in encoded]
        if self.name is None:
            return Finished(arrays, {})
        value, tally = values.arrays[VALUE], values.tally
        if not tally.results:  # a stage counts them only if it can do so in passing
            tally = tally + self.codec.tally(value)
        if not self.is_turned:
            tally = tally + undershoot_tally(value, tally, self.description)
        return Finished(arrays, {self.name: tally})


def _pieces(
    stage: Stage, names: tuple[str, ...], dims: list[str], encoders: list[_Encoder]
) -> Iterator[Piece]:
    for box, work in stage.works():
        finish = partial(_finished, work.finish, encoders)
        yield Piece(names, tuple(box[dim] for dim in dims), work.parts, finish)


def _finished(finish: Any, encoders: list[_Encoder], results: list[Any]) -> Finished:
    each = [encode(values) for encode, values in zip(encoders, finish(results), strict=True)]
    return Finished(
        [array for finished in each for array in finished.arrays],
        {name: tally for finished in each for name, tally in finished.tallies.items()},
    )
