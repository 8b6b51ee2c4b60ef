"""Maps that share their holes reuse the band along the coast, and get what each would get alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridspline_cli.engine import grids
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import GridSums
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe, Tally
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import CUBIC, QUINTIC

Y = Basis(Axis.through("y", np.arange(30.0) ** 1.2), QUINTIC)
X = Basis(Axis.through("x", np.arange(40.0), period=40), QUINTIC)
Z = Basis(Axis.through("z", np.arange(5.0)), CUBIC)
#: Some lie on nodes, some across the seam, and some outside.
TARGETS = {Y: np.arange(-2, 60, 0.7), X: np.arange(-3, 37, 0.25), Z: np.array([3.5, 0.2, 2])}
#: What the tests vary: the axes, the derivatives, the recipe's rules, and whether bands serve it.
CASES = {
    "map": ((Y, X), [(0, 0)], {}, True),
    "line": ((X,), [(0,)], {}, True),
    "volume": ((Z, Y, X), [(0, 0, 0)], {}, True),
    "curvature": ((Y, X), [(0, 2)], {}, True),
    "bounds": ((Y, X), [(0, 0)], {"clip": (-0.5, 1.0)}, True),
    "cell": ((Y, X), [(0, 0)], {"clip": "cell"}, False),
    "partial": ((Y, X), [(0, 0)], {"missing": "partial"}, False),
    "strict": ((Y, X), [(0, 0)], {"missing": "strict"}, False),
    "slope too": ((Y, X), [(0, 0), (1, 0)], {}, False),
}


def maps(bases, seed, land=slice(0, 4)):
    """Two times of nine members, with an island beside the seam."""
    block = np.random.default_rng(seed).normal(size=(2, 9, *(b.length for b in bases)))
    block[..., *[slice(10, 14)] * (Y in bases), land] = np.nan
    return block


def grid_of(bases, nus, **rules):
    targets = {axis: TARGETS[basis] for axis, basis in enumerate(bases, 2)}
    return GridSums(Recipe(bases, tuple(nus), **rules), targets)


def check_against_points(grid, block):
    results, tally = grid(block, float, 2)
    points = tuple(x.ravel() for x in np.meshgrid(*grid.targets.values(), indexing="ij"))
    at = BlockAtPoints(grid.recipe, np.moveaxis(block, (0, 1), (-2, -1)), (0,) * len(points))
    expected, counts = at.results(points, 1, counted=True)
    assert_allclose(results.reshape(len(results), 18, -1).mT, expected, rtol=0, atol=1e-12)
    assert tally == counts != Tally()


def is_listed(grid):
    return grid in grids._last_coast and bool(grids._last_coast[grid].bands)


@pytest.mark.parametrize("bases, nus, rules, is_served", CASES.values(), ids=CASES)
def test_a_steady_coast(path, bases, nus, rules, is_served):
    grid = grid_of(bases, nus, **rules)
    for seed in range(2):
        check_against_points(grid, maps(bases, seed))
        assert is_listed(grid) == is_served


@pytest.mark.parametrize("change", ["moved", "one more hole", "one less", "infinite", "no land"])
def test_a_band_is_not_used_for_other_holes(path, change):
    grid, block = grid_of((Y, X), [(0, 0)]), maps((Y, X), 1)
    check_against_points(grid, maps((Y, X), 0))
    assert is_listed(grid)
    match change:
        case "moved":
            block = maps((Y, X), 1, slice(1, 5))
        case "one more hole":
            block[1, 8, 20, 20] = np.nan
        case "one less":
            block[1, 8, 10, 0] = 1
        case "infinite":
            block[1, 8, 9, 5] = np.inf
        case "no land":
            block = np.nan_to_num(block)
    check_against_points(grid, block)


def test_few_maps_and_a_coast_that_is_everywhere_are_not_listed():
    grid, block = grid_of((Y, X), [(0, 0)]), maps((Y, X), 0)
    grid(block[:1], float, 1)
    assert not is_listed(grid)
    block[..., ::5, ::5] = np.nan
    check_against_points(grid, block)
    assert not is_listed(grid)


def test_only_the_last_coast_is_kept_and_not_past_its_grid():
    first, second = grid_of((Y, X), [(0, 0)]), grid_of((Y, X), [(0, 0)])
    for grid in (first, second):
        grid(maps((Y, X), 0), float, 1)
    assert (is_listed(first), is_listed(second)) == (False, True)
    del grid, second
    assert not grids._last_coast
