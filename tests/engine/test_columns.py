"""Each column gives what the 1-D spline through its own nodes gives."""

import exact
import numpy as np
import pytest

from gridspline_cli import GridSpline
from gridspline_cli.engine import columns as column_sums
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.column_spline import ColumnRecipe
from gridspline_cli.engine.columns import along_columns
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe, Tally
from gridspline_cli.engine.weights import Basis
from gridspline_cli.errors import CallError
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, NEAREST, QUINTIC, Scheme

pytestmark = pytest.mark.usefixtures("path")
#: More than the kernel takes at once, and not a multiple of that.
COLUMNS = 19


def columns(levels, seed=0, count=COLUMNS):
    """Uneven positive coordinates and random values, as [level, column]; some columns descend."""
    rng = np.random.default_rng(seed)
    x = 1 + np.cumsum(rng.uniform(0.6, 1.4, (levels, count)), axis=0)
    x[:, ::3] = x[::-1, ::3].copy()
    return x, rng.normal(size=x.shape)


def within(x, count, seed=1):
    low, high = x.min(axis=0), x.max(axis=0)
    return low + (high - low) * np.random.default_rng(seed).random((count, x.shape[1]))


def run(x, f, targets, scheme=QUINTIC, **options):
    targets = np.asarray(targets, float).reshape(len(targets), -1)
    (result,), (tally,) = along_columns(
        ColumnRecipe(scheme, **options), x, [f], 0, targets, float, 1
    )
    return result, tally


def alike(nodes, values, targets, **options):
    """Results and tally of one column, which is repeated so that the kernel takes it."""
    x, f = (np.tile(np.asarray(a, float)[:, None], COLUMNS) for a in (nodes, values))
    result, tally = run(x, f, targets, **options)
    np.testing.assert_array_equal(result, np.broadcast_to(result[..., :1], result.shape))
    return result[..., 0], Tally(**{name: n / COLUMNS for name, n in vars(tally).items() if n})


@pytest.mark.parametrize(
    ("n", "q", "levels"),
    [(1, 2, 5), (1, 4, 5), (3, 4, 6), (5, 4, 5), (3, 6, 8), (9, 10, 12)]
    + [(5, 6, levels) for levels in (2, 3, 4, 5, 6, 9)],
)
def test_values_and_derivatives_equal_exact_arithmetic(n, q, levels):
    x, f = columns(levels)
    targets, orders = within(x, 2), (0, 1, 2)[: n + 1]
    result, _ = run(x, f, targets, Scheme(n, q), orders=orders)
    for order, target, c in np.ndindex(result.shape):
        truth = exact.spline(x[:, c], f[:, c], n, q, targets[target, c], order)
        assert result[order, target, c] == pytest.approx(truth, abs=1e-11)


@pytest.mark.parametrize("log", [False, True])
def test_linear_equals_numpy_interp(log):
    x, f = columns(12, count=700)
    targets = np.linspace(0.5, 16, 23)
    result, _ = run(x, f, targets, LINEAR, outside="clamp", log=log)
    scale = np.log if log else np.asarray
    for c in range(x.shape[1]):
        rising = np.argsort(x[:, c])
        truth = np.interp(scale(targets), scale(x[rising, c]), f[rising, c])
        np.testing.assert_allclose(result[0, :, c], truth, atol=1e-13)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        (QUINTIC, {"outside": "missing", "missing": "narrow"}),
        (QUINTIC, {"outside": "clamp", "missing": "strict"}),
        (QUINTIC, {"outside": "extrapolate", "missing": "partial", "clip": "cell"}),
        (CUBIC, {"outside": "extrapolate", "missing": "narrow", "clip": (-0.5, 0.7)}),
        (LINEAR, {"outside": "clamp", "missing": "partial"}),
        (NEAREST, {"outside": "extrapolate", "missing": "narrow"}),
    ],
)
def test_holes_ends_and_clipping_follow_the_rules_of_an_ordinary_axis(scheme, options):
    x, f = columns(11)
    rng = np.random.default_rng(2)
    f[rng.random(f.shape) < 0.12], f[7:, 4], f[:, 5], f[3, 6] = np.nan, np.nan, np.nan, np.inf
    targets = np.vstack([rng.uniform(0, 15, (30, COLUMNS)), x, np.full((1, COLUMNS), np.nan)])
    orders = (0, 1, 2)[: scheme.n + 1]
    result, _ = run(x, f, targets, scheme, orders=orders, **options)
    for c in range(COLUMNS):
        rising = np.argsort(x[:, c])
        axis = Axis.through("x", x[rising, c]).bounded(options["outside"])
        nus = tuple((order,) for order in orders)
        recipe = Recipe((Basis(axis, scheme),), nus, options["missing"], options.get("clip"))
        truth, _ = BlockAtPoints(recipe, f[rising, c], (0,)).results((targets[:, c].copy(),), 1)
        np.testing.assert_allclose(result[..., c], truth[..., 0], atol=1e-11)


def test_the_tally():
    values = [0, 0, 0, 0, 1, 1, 1, np.nan, 1]
    options = {"missing": "partial", "clip": (0, 1), "outside": "error"}
    result, tally = alike(np.arange(9), values, [-1, 2.5, 4.5, 6.5, 9, 10], **options)
    np.testing.assert_array_equal(result[0], [np.nan, 0, 1, 1, np.nan, np.nan])
    assert tally == Tally(outside=3, clipped=2, narrowed=1, partial=1)


@pytest.mark.parametrize("log", [False, True])
def test_a_target_within_rounding_of_a_level_gets_its_value(log):
    meant, f = columns(8)
    f[3] = np.nan
    result, tally = run(meant.astype(np.float32), f, meant, log=log)
    np.testing.assert_array_equal(result[0], f)
    assert tally == Tally()


def test_missing_coordinates_shorten_a_column():
    x, f = columns(9)
    targets = np.vstack([within(x, 20), x])
    x[:2, :10], x[-3:, 5:], x[:, 0] = np.nan, np.inf, np.nan
    result, _ = run(x, f, targets, outside="extrapolate")
    assert np.isnan(result[0, :, 0]).all()
    for c in range(1, COLUMNS):
        valid = np.isfinite(x[:, c])
        truth = GridSpline([x[valid, c]], f[valid, c], outside="extrapolate")(targets[:, c, None])
        np.testing.assert_allclose(result[0, :, c], truth, atol=1e-12)


def test_nothing_is_made_up_in_a_hole_of_the_coordinate():
    nodes = np.array([0, 1, 2, np.nan, 4, np.nan, 6, 7])
    result, tally = alike(nodes, 2 * nodes, [1.5, 2, 3, 4, 5, 6.5, 8], outside="clamp")
    np.testing.assert_allclose(result[0], [3, 4, np.nan, 8, np.nan, 13, 14])
    assert tally == Tally(outside=1)


@pytest.mark.parametrize(
    ("outside", "off"), [("missing", np.nan), ("clamp", 7), ("extrapolate", np.nan)]
)
def test_a_column_of_one_node(outside, off):
    result, tally = alike([3], [7], [3, 4], orders=(0, 1), outside=outside)
    np.testing.assert_array_equal(result, [[7, off], [np.nan, np.nan]])
    assert tally == Tally(outside=1)


def test_a_column_that_turns_back_answers_where_it_passes_once():
    nodes, values = [290, 280, 271, 255, 240, 220, 210, 215, 230], np.arange(9.0) ** 2
    result, tally = alike(nodes, values, [275, 235, 230, 225, 212, 210, 200])
    once = [exact.spline(nodes[:7], values[:7], 5, 6, x) for x in (275, 235)]
    np.testing.assert_allclose(result[0], [*once, np.nan, np.nan, np.nan, 36, np.nan])
    assert tally == Tally(crossed=3, outside=1)


def test_repeated_nodes_end_a_run():
    result, tally = alike([0, 1, 2, 2, 3], [0, 1, 4, 10, 20], [1.5, 2, 2.5])
    np.testing.assert_allclose(result[0], [2.25, np.nan, 15])
    assert tally == Tally(crossed=1)


def test_derivatives_in_the_logarithm_are_per_unit_of_the_coordinate():
    x, _ = columns(9)
    t = within(x, 5)
    result, _ = run(x, np.log(x) ** 2, t, log=True, orders=(3, 1, 2))
    truth = [(4 * np.log(t) - 6) / t**3, 2 * np.log(t) / t, (2 - 2 * np.log(t)) / t**2]
    np.testing.assert_allclose(result, truth, atol=1e-9)


def test_only_positive_numbers_have_a_logarithm():
    result, _ = alike([-1, 0, 1, 100], [9, 9, 0, 2], [-1, 0, 0.5, 10], log=True, outside="clamp")
    np.testing.assert_allclose(result[0], [np.nan, np.nan, 0, 1])


@pytest.mark.parametrize(("top", "scheme"), [(240, QUINTIC), (500, CUBIC), (2000, LINEAR)])
def test_a_guarded_scheme_steps_down_in_a_wide_cell(top, scheme):
    nodes = [20, 60, 100, 130, 160, 200, top]
    values, targets = np.sin(np.arange(7)), [110, 220]
    for guarded in (False, True):
        result, tally = alike(nodes, values, targets, guarded=guarded)
        used = [QUINTIC, scheme if guarded else QUINTIC]
        truth = [exact.spline(nodes, values, *s, x) for s, x in zip(used, targets, strict=True)]
        np.testing.assert_allclose(result[0], truth, atol=1e-11)
        assert tally.wide == (scheme != QUINTIC)


@pytest.mark.parametrize("axis", range(4))
def test_any_layout_and_division_into_batches(axis, monkeypatch):
    monkeypatch.setattr(column_sums, "_NUMPY_WEIGHTS", 600)
    monkeypatch.setattr(column_sums, "_KERNEL_NUMBERS", 300)
    rng = np.random.default_rng(3)
    x = np.cumsum(rng.uniform(1, 2, (7, 1, 5, 19)), axis=0).astype(np.float32)
    x = np.broadcast_to(x, (7, 3, 5, 19))
    targets = np.array([2.5, 4, 6.5]).reshape(3, 1, 1, 1)
    fields = [x.astype(float) ** 3, (2 * x).astype(">f4")]
    x, *fields, moved = (np.moveaxis(a, 0, axis) for a in (x, *fields, targets))
    fields[0] = np.ascontiguousarray(fields[0])
    results, _ = along_columns(ColumnRecipe(QUINTIC), x, fields, axis, moved, np.float32, 2)
    for result, truth in zip(results, (moved**3, 2 * moved), strict=True):
        assert result.dtype == np.float32
        assert result.shape == (1, *x.shape[:axis], 3, *x.shape[axis + 1 :])
        np.testing.assert_array_equal(result, np.broadcast_to(truth, result.shape))


def test_a_lone_column():
    x, f = (array[:, 0] for array in columns(7))
    (result,), _ = along_columns(ColumnRecipe(QUINTIC), x, [f], 0, np.array([4.0]), float, 1)
    np.testing.assert_allclose(result, [[exact.spline(x, f, 5, 6, 4.0)]], atol=1e-13)


def test_no_columns_and_no_targets():
    assert run(np.ones((4, 0)), np.ones((4, 0)), [1, 2])[0].shape == (1, 2, 0)
    x, f = columns(4)
    (result,), _ = along_columns(ColumnRecipe(CUBIC), x, [f], 0, np.empty((0, 1)), float, 1)
    assert result.shape == (1, 0, COLUMNS)


def test_a_derivative_beyond_the_degree_is_refused():
    with pytest.raises(CallError, match="no derivative of order 2"):
        run(*columns(4), [3], LINEAR, orders=(2,))
