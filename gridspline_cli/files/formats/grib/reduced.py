"""Widening the rows of a reduced Gaussian grid to those of the full one.

Each row is a circle of its own number of nodes, which begins at longitude 0. It is taken to the
longitudes of the longest row by the method that its variable is to be resampled with. The field is
then on an ordinary Gaussian grid, so nothing else need know of reduced ones.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import xarray as xr

from gridspline_cli.choices import BARE
from gridspline_cli.engine.arrays import Floats
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.fields.cf.coordinates import kind_from_name
from gridspline_cli.fields.cf.packing import is_category
from gridspline_cli.options import Method
from gridspline_cli.polynomials.scheme import NEAREST, QUINTIC, Scheme, scheme_of

#: The rows beside a pole have about 20 nodes however fine the grid is, so their error would not
#: fall with its step. Rows with fewer nodes than this get a wider scheme, and the first wave is
#: then right to the rounding of float32 in every row.
_SHORT_ROW = 64
_WIDE = scheme_of(9, 10)
NEAREST_METHOD = Method(NEAREST)


def method_along_rows(name: str, variable: xr.Variable, methods: Mapping[str, Method]) -> Method:
    """Which of the `methods` of --method applies to a variable's longitude."""
    lon = [word for word in methods if kind_from_name(word) == "lon"]
    own = [word for word in methods if word.casefold() == name.casefold()]
    if methods[own[0]].scheme == NEAREST if own else is_category(variable):
        return NEAREST_METHOD
    return methods[next(iter([*lon, *own, BARE]))]


def widened(flat: Floats, lengths: Sequence[int], rows: range, method: Method) -> Floats:
    """Some `rows` of a message whose rows have these `lengths`, as `[row, longitude]`."""
    size, starts = max(lengths), np.cumsum([0, *lengths])
    full = np.empty((len(rows), size))
    for new, row in zip(full, rows, strict=True):
        old = flat[starts[row] : starts[row + 1]]
        new[:] = _means(old, size) if method.cells else _samples(old, size, method.scheme)
        if method.cells == "sum":
            new *= len(old) / size
    # The wider rows stand in for the data, and so must not bring negative rain.
    return full if (flat < 0).any() else np.maximum(full, 0)


def _samples(old: Floats, size: int, scheme: Scheme) -> Floats:
    positions = np.arange(size) * len(old) / size
    return BlockAtPoints(_recipe(len(old), scheme), old, (0,)).results((positions,), 1)[0].ravel()


@lru_cache(maxsize=4096)
def _recipe(size: int, scheme: Scheme) -> Recipe:
    if size < _SHORT_ROW and QUINTIC.q <= scheme.q < _WIDE.q:
        scheme = _WIDE
    return Recipe((Basis(Axis.even("longitude", 0, 1, size, size), scheme),), ((0,),))


def _means(old: Floats, size: int) -> Floats:
    """The mean of the old cells in each new one, which is no wider and so meets one or two."""
    width = len(old) / size
    start = (np.arange(size) - 0.5) * width + 0.5
    first = np.floor(start).astype(int)
    share = np.minimum((first + 1 - start) / width, 1)
    a, b = old[first % len(old)], old[(first + 1) % len(old)]
    means = np.where(share == 1, a, share * a + (1 - share) * b)
    return np.where(np.isnan(means), np.where(share < 0.5, b, a), means)
