"""A guarded basis steps down in the cells where its scheme would magnify noise."""

import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.engine import weights
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import CUBIC, QUINTIC

HEIGHTS = np.array([10, 40, 60, 80, 100, 120, 140, 160, 200, 500.0])
SUMMERS = np.append(np.arange(92.0), np.arange(92.0) + 365)
#: Cell 7 is too wide for the quintic, and cell 15 for the cubic too.
GAPS = np.concatenate([np.arange(8.0), np.arange(8.0) + 17, np.arange(8.0) + 100])


def evaluated(basis, field, x, order=0):
    """Results at points, which a grid must repeat."""
    recipe, x = Recipe((basis,), ((order,),)), np.array(x, float)
    results = BlockAtPoints(recipe, field, (0,)).results((x,), 1)[0][0, :, 0]
    grid = on_grid(recipe, field[:, None], {0: x}, float, 1)[0][0, :, 0]
    assert_allclose(grid, results, rtol=0, atol=1e-12)
    return results


@pytest.mark.parametrize(
    ("nodes", "scheme"), [(HEIGHTS, QUINTIC), (SUMMERS, QUINTIC), (SUMMERS, CUBIC)]
)
def test_the_magnification_is_the_largest_sum_of_magnitudes(nodes, scheme):
    basis, cell = Basis(Axis.through("x", nodes), scheme), np.diff(nodes).argmax()
    x = np.linspace(nodes[cell], nodes[cell + 1], 201)
    cells, found = basis.wide_cells(np.append(x, [nodes[0] + 0.5, np.nan, 1e9]))
    assert cells.tolist() == [cell]
    assert_allclose(found, np.abs(basis.stencil(x)[1]).sum(axis=1).max(), rtol=0.01)
    assert not basis.wide_cells(nodes)[0].size


def test_an_even_axis_has_no_wide_cell():
    assert not Basis(Axis.even("x", 0, 1, 9), QUINTIC).wide_cells(np.arange(0.5, 8))[0].size


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("largest_table", [0, 1 << 21])
def test_each_cell_has_the_widest_scheme_that_is_safe(path, monkeypatch, order, largest_table):
    monkeypatch.setattr(weights, "_LARGEST_TABLE", largest_table)
    field = np.random.default_rng(0).normal(size=len(GAPS))
    degrees = {3.5: 5, 7: 5, 11: 3, 23: 5, 23.5: 5, 24: 5, 50: 1, 100: 5}
    true = [
        exact.tensor_spline((GAPS,), field, (x,), n, n + 1, (order,)) if order <= n else np.nan
        for x, n in degrees.items()
    ]
    basis = Basis(Axis.through("x", GAPS), QUINTIC, guarded=True)
    assert_allclose(evaluated(basis, field, list(degrees), order), true, rtol=0, atol=1e-12)
    assert basis.wide_cells(np.array(list(degrees), float))[0].tolist() == [7, 15]


def test_the_cell_across_a_seam_can_be_wide(path):
    field = np.random.default_rng(0).normal(size=92)
    basis = Basis(Axis.through("day", np.arange(92.0), 365), QUINTIC, guarded=True)
    x = [100, 300, -20]
    assert_allclose(evaluated(basis, field, x), np.interp(x, range(92), field, period=365))


def test_the_ladder_for_missing_values_stays_guarded(path):
    field = np.random.default_rng(0).normal(size=len(GAPS))
    field[[5, 13]] = np.nan
    basis = Basis(Axis.through("x", GAPS), QUINTIC, guarded=True)
    assert_allclose(evaluated(basis, field, [50]), np.interp([50], GAPS, field))
    assert basis.narrowed(CUBIC).guarded


def test_nodes_that_nearly_coincide_make_their_neighbours_wide(path):
    nodes = np.sort(np.append(np.arange(12.0), 6.0001))
    field, x = np.where(nodes == 6, 1.0, 0.0), np.arange(0.5, 11)
    basis = Basis(Axis.through("x", nodes), QUINTIC, guarded=True)
    assert_array_equal(nodes[basis.wide_cells(x)[0]], [4, 5, 6.0001, 7])
    assert np.abs(evaluated(basis, field, x)).max() < 1
