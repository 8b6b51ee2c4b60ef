"""The compiled twin of `Recipe.repair` and `Recipe.bound`, for one vector of results on a grid."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import islice
from typing import Any

from llvmlite import ir

from gridspline_cli.engine.kernels.vectors import INT, LANE, Vectors
from gridspline_cli.engine.variants import PassVariant

#: What a last pass counts, in the order in which it reports them.
COUNTS = ("narrowed", "partial", "clipped", "missing", "negative")


class LineResults:
    """Makes results from a pass's inputs, none of which has an infinite node.

    Its arguments are the addresses of the two bounds of a clip, and of the counts.
    """

    def __init__(
        self, v: Vectors, arguments: Iterator[Any], variant: PassVariant, lanes: int
    ) -> None:
        self.v, self.builder, self.variant, self.lanes = v, v.builder, variant, lanes
        bounds, self._report = islice(arguments, 2)
        if variant.clip == "bounds":
            self._bounds = [v.splat(v.item(bounds, side), lanes) for side in (0, 1)]
        # Each lane counts for itself, since a sum across lanes is slow.
        self._counter = ir.VectorType(LANE, lanes)
        self._counts = {name: v.variable(self._counter(None)) for name in COUNTS}

    def of(self, inputs: Sequence[Callable[[], Any]], counted: Any) -> Any:
        """A vector of results, in their own type; the mask `counted` says which lanes are new.

        Calling one of `inputs` emits its sum, so each is computed only in the branch that needs it.
        """
        v, variant = self.v, self.variant
        if variant.clip == "cell":
            *inputs, least, greatest = inputs
        results = v.narrowed(self._mended(inputs, counted), variant.dtype)
        if variant.clip != "none":
            bounds = [least(), greatest()] if variant.clip == "cell" else self._bounds
            for past, bound in zip("<>", bounds, strict=True):
                bound = v.narrowed(bound, variant.dtype)
                beyond = self.builder.fcmp_ordered(past, results, bound)
                results = self.builder.select(beyond, bound, results)
                self._count("clipped", beyond, counted)
        if variant.last:
            self._count("missing", v.is_nan(results), counted)
            negative = self.builder.fcmp_ordered("<", results, results.type(None))
            self._count("negative", negative, counted)
        return results

    def write_counts(self) -> None:
        """Report the counts."""
        builder = self.builder
        for place, name in enumerate(COUNTS):
            counts = builder.zext(builder.load(self._counts[name]), ir.VectorType(INT, self.lanes))
            lanes = (builder.extract_element(counts, LANE(lane)) for lane in range(self.lanes))
            self.v.write(self.v.moved(self._report, place, 8), reduce(builder.add, lanes))

    def _mended(self, inputs: Sequence[Callable[[], Any]], counted: Any) -> Any:
        """The first tier, with each missing lane taken from the first fallback that has it."""
        v, builder = self.v, self.builder
        tiers = inputs[:-2] if self.variant.partial else inputs
        fallbacks = [("narrowed", tier) for tier in tiers[1:]]
        if self.variant.partial:  # with no valid corner this is 0 / 0, and stays missing
            fallbacks.append(("partial", lambda: builder.fdiv(inputs[-2](), inputs[-1]())))
        first = tiers[0]()
        if not fallbacks:
            return first
        results = v.variable(first)
        with builder.if_then(v.any(v.is_nan(first))):
            for name, fallback in fallbacks:
                so_far, other = builder.load(results), fallback()
                mended = builder.and_(v.is_nan(so_far), builder.not_(v.is_nan(other)))
                builder.store(builder.select(mended, other, so_far), results)
                self._count(name, mended, counted)
        return builder.load(results)

    def _count(self, name: str, mask: Any, counted: Any) -> None:
        builder, counts = self.builder, self._counts[name]
        ones = builder.zext(builder.and_(mask, counted), self._counter)
        builder.store(builder.add(builder.load(counts), ones), counts)
