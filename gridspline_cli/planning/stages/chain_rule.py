"""Derivatives along what the user gave, from those along the axes that the engine sums.

The two differ for a true coordinate, where d/dlat = dj/dlat d/dj + di/dlat d/di, and under --log,
where d/dx = 1/x d/d(log x). Either way a wanted derivative is a sum of the engine's, each times
factors that depend only on the place.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product
from operator import add, mul

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.columns import log_derivative_factors
from gridspline_cli.fields.geolocation.locator import Locator
from gridspline_cli.planning.blocks import RegionByDim
from gridspline_cli.planning.derivatives import Derivative
from gridspline_cli.planning.places import Named, Places
from gridspline_cli.planning.plan import Step, Values
from gridspline_cli.planning.sources import Source

#: Gives a factor for the results in a region.
_Factor = Callable[[RegionByDim], Named]
#: One of the engine's derivatives, and the factors by which it is multiplied.
_Term = tuple[Derivative, list[_Factor]]


class ChainRule:
    """The terms of each of the `wanted` derivatives of a source, at these places."""

    def __init__(self, places: Places, source: Source, wanted: Sequence[Derivative]) -> None:
        self._places, self._locator = places, source.locator
        self._jacobian: tuple[object, Named] | None = None
        self.terms = {derivative: self._terms(derivative) for derivative in wanted}
        #: The derivatives that the engine must give.
        self.needed = list(dict.fromkeys(d for terms in self.terms.values() for d, _ in terms))

    @property
    def is_trivial(self) -> bool:
        """Whether the engine's derivatives are the wanted ones."""
        return not any(factors for terms in self.terms.values() for _, factors in terms)

    def _terms(self, derivative: Derivative) -> list[_Term]:
        by_key = [self._along(key, derivative.count(key)) for key in dict.fromkeys(derivative)]
        return [
            (tuple(sorted(k for d, _ in terms for k in d)), [f for _, fs in terms for f in fs])
            for terms in product(*by_key)
        ]

    def _along(self, key: str, order: int) -> list[_Term]:
        query = self._places.query
        if key in query.true:
            assert self._locator
            column = query.true.index(key)
            return [
                ((dim,), [partial(self._slope, self._locator, row, column)])
                for row, dim in enumerate(self._locator.dims)
            ]
        if query.is_logarithmic(key):
            return [
                ((key,) * power, [partial(self._reciprocal, key, order, coefficient)])
                for power, coefficient in enumerate(log_derivative_factors(order), 1)
            ]
        return [((key,) * order, [])]

    def _slope(self, locator: Locator, row: int, column: int, region: RegionByDim) -> Named:
        """One entry of the locator's Jacobian, which is kept while the points stay the same."""
        places, query = self._places, self._places.query
        points = [region[dim] for dim in places.point_sizes]
        if self._jacobian is None or self._jacobian[0] != points:
            schemes, threads = query.schemes_of(locator), query.options.thread_count
            find = partial(locator.jacobian, places.located(locator, region), schemes, threads)
            jacobian = places.lasting(("jacobian", locator), region, find)
            self._jacobian = points, places.shaped(jacobian, region)
        kept = self._jacobian[1]
        return Named(kept.dims, kept.array[row, column])

    def _reciprocal(self, key: str, order: int, coefficient: float, region: RegionByDim) -> Named:
        dims, x = self._places.numbers(key, region)
        # Under clamp the engine's slope is zero below the nodes, whatever x is there.
        return Named(dims, coefficient / np.where(x > 0, x, np.inf).astype(np.float64) ** order)

    def step_for(self, dims: list[str], region: RegionByDim) -> Step:
        """The step that makes the wanted derivatives from the `needed` ones, which have `dims`."""
        terms = {
            wanted: [(d, [factor(region).against(dims) for factor in fs]) for d, fs in terms]
            for wanted, terms in self.terms.items()
        }
        return partial(_combined, terms)


def _combined(
    terms: dict[Derivative, list[tuple[Derivative, list[Array]]]], values: list[Values]
) -> list[Values]:
    ((arrays, tally),) = values

    def term(derivative: Derivative, factors: list[Array]) -> Array:
        array = arrays[derivative]
        # A complex value has its two components along one more axis.
        return reduce(mul, (f[..., None] if f.ndim < array.ndim else f for f in factors), array)

    with np.errstate(invalid="ignore"):
        combined = {d: reduce(add, (term(*t) for t in own)) for d, own in terms.items()}
    return [Values(combined, tally)]
