"""However the work is cut up, the results are those of one block at points."""

import pickle
from itertools import pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import GridSpline
from gridspline_cli.engine import grids, points
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.points import BlockAtPoints, PartialSums
from gridspline_cli.engine.recipe import Recipe, Tally
from gridspline_cli.engine.transfer import taken
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, QUINTIC

Y = np.cumsum([0, 1, 2, 1, 1, 3, 1, 2, 1, 1, 2, 1]) * 1.0
TARGETS = (np.arange(-2, 18.1, 0.5), np.arange(-1.5, 15, 0.25))
POINTS = tuple(x.ravel() for x in np.meshgrid(*TARGETS, indexing="ij"))
VALUE, SLOPES = ((0, 0),), ((0, 0), (1, 0), (0, 1))
RECIPES = {
    "plain": ("missing", VALUE, "narrow", None),
    "strict": ("extrapolate", VALUE, "strict", (-0.5, 1.0)),
    "partial": ("clamp", VALUE, "partial", "cell"),
    "slopes": ("extrapolate", SLOPES, "narrow", "cell"),
    "partial slopes": ("extrapolate", SLOPES, "partial", None),
    "slope alone": ("clamp", ((1, 0),), "narrow", None),
    "no value": ("clamp", SLOPES[1:], "narrow", None),
}


def recipe_of(name):
    outside, *options = RECIPES[name]
    axes = Axis.through("y", Y).bounded(outside), Axis.even("x", 0, 1, 13, 13)
    return Recipe(tuple(Basis(axis, QUINTIC) for axis in axes), *options)


def field_with(holes):
    """Indexed by y, x and slice; each slice has holes of its own."""
    random = np.random.default_rng(2)
    field = random.normal(size=(12, 13, 5))
    for hole in holes:
        field[random.random(field.shape) < 0.03] = hole
    return field


def assert_same(results, true):
    assert_allclose(results[0].reshape(true[0].shape), true[0], rtol=0, atol=1e-13)
    # Whether a value on a bound is past it is a matter of rounding.
    assert (results[1].narrowed, results[1].partial) == (true[1].narrowed, true[1].partial)


@pytest.fixture(params=[(), (np.nan,), (np.nan, np.inf, -np.inf)], ids=["clean", "nan", "inf"])
def field(request):
    return field_with(request.param)


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.parametrize(
    "cuts", [([0, 6, 12], [0, 13]), ([0, 1, 2, 9, 12], [0, 2, 3, 12, 13])], ids=["halves", "thin"]
)
def test_partial_sums_add_up(path, field, name, cuts):
    recipe, rows = recipe_of(name), np.arange(len(POINTS[0]))
    sums = PartialSums(recipe, len(rows), 5)
    for (y0, y1), (x0, x1) in product(*map(pairwise, cuts)):
        block = BlockAtPoints(recipe, field[y0:y1, x0:x1].copy(), (y0, x0))
        sums.add(rows, block.partial_sums(POINTS, 2))
    true = BlockAtPoints(recipe, field, (0, 0)).results(POINTS, 1)
    assert_same(sums.results(recipe, POINTS), true)


def test_a_block_that_holds_the_stencils_needs_no_others(path, field):
    recipe, random = recipe_of("slopes"), np.random.default_rng(0)
    inner = random.uniform(5, 11, 200), random.uniform(4, 8, 200) - 13
    stored = field[2:11, 2:11].transpose(2, 0, 1).copy()
    part = BlockAtPoints(recipe, stored.transpose(1, 2, 0), (2, 2))
    assert_same(part.results(inner, 1), BlockAtPoints(recipe, field, (0, 0)).results(inner, 1))


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.parametrize("carried", range(3))
@pytest.mark.parametrize("slab", [200, 1 << 19])
def test_a_grid_equals_its_points(path, monkeypatch, field, name, carried, slab):
    monkeypatch.setattr(grids, "_SLAB", slab)
    recipe, block = recipe_of(name), np.moveaxis(field, 2, carried).copy()
    targets = dict(zip([a for a in range(3) if a != carried], TARGETS, strict=True))
    out, tally = grids.on_grid(recipe, block, targets, float, 2)
    true = BlockAtPoints(recipe, field, (0, 0)).results(POINTS, 1)
    assert_same((np.moveaxis(out, carried + 1, -1), tally), true)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("x", [[-0.5, 0.25], [12.5, 6, 3.5, np.nan, 0.75], [np.nan], [5, 6]])
def test_a_grid_from_the_entries_that_it_needs(path, field, dtype, x):
    recipe, field = recipe_of("partial slopes"), field.astype(dtype)
    y, x = np.array([9.5, 9, 8.25]), np.array(x, float)
    held = [np.unique(b.stencil(t)[0]) for b, t in zip(recipe.bases, (y, x), strict=True)]
    block = np.flip(np.flip(taken(field, [*held, slice(None)]).T).copy())
    out, _ = grids.GridSums(recipe, {2: y, 1: x}, held)(block, dtype, 1)
    flat = np.repeat(y, len(x)), np.tile(x, len(y))
    true, _ = BlockAtPoints(recipe, field, (0, 0)).results(flat, 1)
    assert out.dtype == dtype
    results = out.transpose(0, 3, 2, 1).reshape(true.shape)
    assert_allclose(results, true, rtol=np.finfo(dtype).eps, atol=1e-13)


@pytest.mark.parametrize("factors", [(3, 3, 3), (0.3, 0.2, 0.4), (4, 0.2, 1), (0.1, 1, 5)], ids=str)
def test_finer_and_coarser_grids_in_three_dimensions(path, monkeypatch, factors):
    monkeypatch.setattr(grids, "_SLAB", 5000)
    field = np.random.default_rng(0).normal(size=(20, 21, 37))
    field[9, 9, 9] = np.nan
    spline = GridSpline(list(map(np.arange, field.shape)), field, period=(20, None, 37))
    targets = [np.arange(0, size, 1 / k) for size, k in zip(field.shape, factors, strict=True)]
    assert_allclose(spline.on_grid(targets), spline(np.ix_(*targets)), rtol=0, atol=1e-13)


def test_the_number_of_threads_changes_nothing(path, monkeypatch):
    monkeypatch.setattr(points, "_THREAD_NODES", 5000)
    monkeypatch.setattr(grids, "_SLAB", 200)
    recipe, field = recipe_of("partial"), field_with([np.nan])

    def results(threads):
        yield BlockAtPoints(recipe, field, (0, 0)).results(POINTS, threads)
        yield grids.on_grid(recipe, field, dict(enumerate(TARGETS)), float, threads)

    for (one, tally), (many, same_tally) in zip(results(1), results(7), strict=True):
        assert_array_equal(many, one)
        assert tally == same_tally


@pytest.mark.parametrize("missing", ["narrow", "strict"])
def test_a_stepped_point_starts_lower_along_the_stepped_axes(path, field, missing):
    y, x = recipe_of("plain").bases
    recipe = Recipe((y, x), SLOPES, missing, stepped_axes=(1,))
    steps = np.random.default_rng(0).integers(0, 3, len(POINTS[0]), np.uint8)
    true, narrowed = np.empty((3, len(steps), 5)), 0
    for step, scheme in enumerate((QUINTIC, CUBIC, LINEAR)):
        at = BlockAtPoints(Recipe((y, Basis(x.axis, scheme)), SLOPES, missing), field, (0, 0))
        true[:, steps == step], tally = at.results(tuple(p[steps == step] for p in POINTS), 1)
        narrowed += tally.narrowed
    at = BlockAtPoints(recipe, field, (0, 0))
    expected = true, Tally(narrowed=narrowed)
    assert_same(at.results(POINTS, 2, steps), expected)
    assert_same(at.partial_sums(POINTS, 2, steps).results(recipe, POINTS), expected)


@pytest.mark.parametrize("name", RECIPES)
def test_results_go_to_any_view_rounded_once(path, field, name):
    at = BlockAtPoints(recipe_of(name), np.moveaxis(field, 2, 0).copy().transpose(1, 2, 0), (0, 0))
    true, _ = at.results(POINTS, 1)
    out = np.empty((len(true), 5, len(POINTS[0])), np.float32).transpose(0, 2, 1)
    results, tally = at.results(POINTS, 2, out=out, counted=True)
    assert results is out
    assert_array_equal(out, true.astype(np.float32))
    assert (tally.missing, tally.negative) == (np.isnan(out[0]).sum(), (out[0] < 0).sum())


@pytest.mark.parametrize("name", ["plain", "partial"])
def test_one_object_serves_blocks_of_any_length_and_mask(path, monkeypatch, name):
    monkeypatch.setattr(grids, "_SLAB", 1500)
    recipe, holed = recipe_of(name), field_with([np.nan])
    sums = grids.GridSums(recipe, dict(enumerate(TARGETS)))
    for block in (holed, field_with([])[..., :2], np.tile(holed[::-1], 3), holed[..., 0]):
        out, tally = sums(block, np.float64, 2)
        assert_same((out, tally), BlockAtPoints(recipe, block, (0, 0)).results(POINTS, 1))
        assert (tally.missing, tally.negative) == (np.isnan(out).sum(), (out < 0).sum())
    assert_array_equal(pickle.loads(pickle.dumps(sums))(block, np.float64, 1)[0], out)
