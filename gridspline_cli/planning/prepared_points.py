"""An `Interpolation` that holds its field's blocks, for many calls on a few points each."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import prod

import numpy as np

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.notes import QUIET, setting
from gridspline_cli.planning.chains import plan_of
from gridspline_cli.planning.codecs import CategoryCodec
from gridspline_cli.planning.direct import DirectSums, are_direct
from gridspline_cli.planning.held import HeldBlocks
from gridspline_cli.planning.interpolation import Interpolation
from gridspline_cli.planning.plan import Plan
from gridspline_cli.planning.query import Query
from gridspline_cli.planning.runner import run_in_turn
from gridspline_cli.planning.treatments import Treatment

#: From so many points on, sorting them pays: in order, 100,000 are located twice as fast.
_SORTED_POINTS = 4096


class PreparedPoints:
    """The results of a query at any points, as plain arrays. Threads may share it.

    They come from `DirectSums` if they can, and otherwise from a plan that reads nothing.
    """

    def __init__(self, query: Query) -> None:
        self._interpolation = interpolation = Interpolation(query, {})
        found = interpolation.treatments
        self._treatments = {name: _with_gaps(query, found[name]) for name in _ordered(query, found)}
        #: By key, what reads the numbers that are given.
        self.coordinates = interpolation.given.coordinates()
        sources = {t.source for t in self._treatments.values()}
        sources |= {t.levels[0] for t in self._treatments.values() if t.levels}
        options = query.options
        self._held = HeldBlocks(sources, options.memory_bytes, options.thread_count)
        # A plan refuses what cannot be done, and knows the results' axes.
        nowhere = {key: np.full(1, np.nan) for key in self.coordinates}
        outputs = self._plan(nowhere).outputs
        #: The shape of each output at one point.
        self.outputs = {
            name: outputs[name].shape[:-1] for t in self._treatments.values() for name in t.outputs
        }
        self._direct = None
        if are_direct(query, self._treatments, interpolation.vectors):
            self._direct = DirectSums(query, self._treatments, interpolation.vectors, self._held)
        with setting(QUIET, True):  # this loads the kernels, so that the first call is quick too
            self(nowhere, (1,))

    def __call__(self, numbers: Mapping[str, Array], shape: tuple[int, ...]) -> list[Array]:
        """The `outputs` at flat points that are given by key, and that have this `shape`."""
        numbers = self._interpolation.given.converted(numbers)
        if prod(shape) < _SORTED_POINTS or not (true := self._interpolation.query.true):
            arrays = self._by_point(numbers)
        else:
            order = _by_neighbourhood(*(numbers[key] for key in true))
            found = self._by_point({key: x[order] for key, x in numbers.items()})
            arrays = [np.empty(array.shape, array.dtype) for array in found]
            for array, own in zip(arrays, found, strict=True):
                array[order] = own
        pairs = zip(arrays, self.outputs.values(), strict=True)
        return [array.reshape(shape + carried) for array, carried in pairs]

    def _by_point(self, numbers: Mapping[str, Array]) -> list[Array]:
        """Each output as `[point, slice]`."""
        if self._direct:
            return [array.T for array in self._direct(numbers)]
        found = self._plan(numbers).arrays(run_in_turn)
        return [found[name].reshape(prod(own), -1).T for name, own in self.outputs.items()]

    def _plan(self, numbers: Mapping[str, Array]) -> Plan:
        places = self._interpolation.places(numbers, {})
        places.held_blocks = self._held
        return plan_of(places, self._treatments, self._interpolation.vectors)


def _by_neighbourhood(first: Array, second: Array) -> Indices:
    """An order of points in which most follow a neighbour: by the squares of a 256 x 256 grid."""
    keys = np.zeros(len(first), np.uint16)
    for x in (first.astype(float), second.astype(float)):
        low, high = np.fmin.reduce(x), np.fmax.reduce(x)
        with np.errstate(all="ignore"):  # a point without a place may go anywhere
            keys = keys << 8 | ((x - low) * (255 / (high - low))).astype(np.uint8)
    return np.argsort(keys, kind="stable")


def _ordered(query: Query, names: Collection[str]) -> list[str]:
    """Unless --var gives the order, a vector's x comes before its y, as ``u, v = ...`` expects."""
    order = list(names)
    for words in () if query.options.var else query.options.vectors:
        pair = [name for name in query.grid.names.roles.asked(list(words)) if name in order]
        for place, name in zip(sorted(map(order.index, pair)), pair, strict=True):
            order[place] = name
    return order


def _with_gaps(query: Query, t: Treatment) -> Treatment:
    """The treatment of categories that declare no fill value, as floats that may be NaN."""
    codec, attrs = t.source.codec, query.grid.dataset.variables[t.name].attrs
    if not isinstance(codec, CategoryCodec) or "_FillValue" in attrs:
        return t
    codec = replace(codec, dtype=np.dtype(np.float64), fill=np.nan)
    return replace(t, source=replace(t.source, codec=codec))
