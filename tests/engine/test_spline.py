"""`GridSpline` in many dimensions and on awkward arrays."""

import pickle

import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import GridSpline
from gridspline_cli.errors import CallError, DataError

X, Y = np.arange(9.0), np.array([0, 1, 3, 4, 6, 9, 10, 12.0])
FIELD = np.random.default_rng(0).integers(0, 100, (9, 8)).astype(float)
POINTS = np.array([[0.25, 11.5], [4.5, 5], [8, 0], [3, 2.5], [7.75, 6]])


def true_at(axes, field, points, **options):
    return np.array([exact.tensor_spline(axes, field, point, **options) for point in points])


def assert_close(ours, true):
    assert ours.shape == true.shape
    assert_allclose(ours, true, rtol=0, atol=2e-14 * np.nanmax(np.abs(true), initial=1))


@pytest.mark.parametrize("rank", range(1, 9))
def test_each_rank_with_each_axis_its_own(path, rank):
    kinds = [
        (X, 5, 6, None),
        (Y[::-1], 3, 4, None),
        (X[:5], 5, 4, 5),
        (Y[:3], 1, 2, None),
        (X[:3], 5, 6, None),
        (Y[:3], 3, 4, 4.5),
        (X[1::-1], 1, 2, None),
        (X[:4], 1, 2, None),
    ]
    axes, n, q, period = zip(*kinds[:rank], strict=True)
    random = np.random.default_rng(rank)
    field = random.normal(size=list(map(len, axes)))
    targets = [random.integers(0, 16 * x.max(), 3) / 16 for x in axes]
    points = np.column_stack(targets)
    spline = GridSpline(axes, field, n=n, q=q, period=period)
    for nu in ([0] * rank, [2, 1, 0, 1, 0, 0, 1, 0][:rank]):
        true = true_at(axes, field, points, n=n, q=q, nu=nu, period=period)
        assert_close(spline(points, nu=nu), true)
        assert_close(spline.on_grid(targets, nu=nu)[(np.arange(3),) * rank], true)


def test_gradient(path):
    true = [true_at((X, Y), FIELD, POINTS, nu=nu) for nu in ((1, 0), (0, 1))]
    assert_close(GridSpline((X, Y), FIELD).gradient(POINTS), np.stack(true, axis=-1))


@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (7,), (2, 3), (0,), (2, 0)], ids=str)
@pytest.mark.parametrize("direction", [1, -1])
def test_components(path, shape, direction):
    axes, field = (X, Y[::direction]), np.random.default_rng(1).normal(size=(9, 8, *shape))
    spline, true = GridSpline(axes, field), true_at(axes, field, POINTS)
    assert_close(spline(POINTS), true)
    assert_close(spline.on_grid(POINTS.T)[range(5), range(5)], true)


def unaligned(field):
    records = np.zeros(field.shape, [("pad", "u1"), ("value", "f8")])
    records["value"] = field
    return records["value"]


@pytest.mark.parametrize(
    "laid_out",
    [
        np.asfortranarray,
        unaligned,
        lambda f: f[::-1, ::-1].copy()[::-1, ::-1],
        lambda f: np.repeat(np.repeat(f, 2, 0), 3, 1)[::2, ::3],
        lambda f: np.broadcast_to(f[:1], f.shape),
        lambda f: np.broadcast_to(f[:, :1], f.shape),
        np.ma.masked_invalid,
    ],
    ids=["fortran", "unaligned", "reversed", "strided", "same rows", "same columns", "unmasked"],
)
def test_memory_layouts(path, laid_out):
    field = laid_out(FIELD)
    spline, true = GridSpline((X, Y), field), true_at((X, Y), field, POINTS)
    assert_close(spline(unaligned(POINTS)), true)
    assert_close(spline.on_grid(POINTS.T).diagonal(), true)


@pytest.mark.parametrize("dtype", ["f4", ">f4", ">f8", "f2", "g", "u1", ">i2", "i8", "?"])
def test_types(path, dtype):
    field = (FIELD - 50 * (np.dtype(dtype).kind in "if")).astype(dtype)
    spline, true = GridSpline((X, Y), field), true_at((X, Y), field, POINTS)
    kept = np.float32 if dtype in ("f4", ">f4", "f2") else np.float64
    for result in (spline(POINTS), spline.on_grid(POINTS.T).diagonal()):
        assert result.dtype == kept
        assert_allclose(result, true, rtol=np.finfo(kept).eps, atol=1e-12)


@pytest.mark.parametrize("dtype", ["c8", "c16", ">c16"])
@pytest.mark.parametrize("order", "CF")
def test_complex(path, dtype, order):
    spline = GridSpline((X, Y), (FIELD + 1j * FIELD[::-1]).astype(dtype, order))
    true = true_at((X, Y), FIELD, POINTS) + 1j * true_at((X, Y), FIELD[::-1], POINTS)
    for result in (spline(POINTS), spline.on_grid(POINTS.T).diagonal()):
        assert result.dtype == np.dtype(dtype).newbyteorder("=")
        assert_allclose(result, true, rtol=np.finfo(dtype).eps, atol=1e-12)


def test_shapes_of_points(path):
    spline, true = GridSpline((X, Y), FIELD), true_at((X, Y), FIELD, POINTS)
    assert_close(spline(POINTS[0]), true[0, ...])
    assert_close(spline(POINTS[:4].reshape(2, 2, 2).tolist()), true[:4].reshape(2, 2))
    assert_close(spline(tuple(POINTS.T.astype(np.float32))), true)
    assert_close(spline((POINTS[:, :1], POINTS[:, 1])).diagonal(), true)
    assert_close(spline((3, POINTS[:, 1]))[3:4], true[3:4])
    assert spline(np.empty((0, 2))).shape == (0,)
    assert spline.gradient(np.empty((3, 0, 2))).shape == (3, 0, 2)
    assert spline.on_grid(([], Y)).shape == (0, 8)


def test_a_one_node_axis_answers_only_at_its_node(path):
    for outside, away in (("missing", np.nan), ("extrapolate", np.nan), ("clamp", 1)):
        spline = GridSpline(([0.3], Y), FIELD[:1], outside=outside)
        true = exact.spline(Y, FIELD[0], 5, 6, 2.5) * np.array([1, 1, away])
        assert_close(spline(([0.3, 0.1 + 0.2, 0.31], 2.5)), true)
        assert_close(spline.on_grid(([0.3, 0.1 + 0.2, 0.31], 2.5))[:, 0], true)
        assert np.isnan(spline((0.3, 2.5), nu=(1, 0)))


@pytest.mark.parametrize("nodes", [1.5 * X, np.append(-1, Y) * 12 / 13 + 12 / 13])
@pytest.mark.parametrize("outside", ["missing", "clamp", "extrapolate"])
def test_outside(path, nodes, outside):
    f, x = FIELD[:, 0], np.array([-3, 14, -np.inf, np.inf, np.nan, 1e30])
    low, high = (np.diff(f) / np.diff(nodes))[[0, -1]]
    nan = np.nan
    values, slopes = {
        "missing": ([nan] * 6, [nan] * 6),
        "clamp": ([f[0], f[-1], f[0], f[-1], nan, f[-1]], [0, 0, 0, 0, nan, 0]),
        "extrapolate": (
            [f[0] - 3 * low, f[-1] + 2 * high, nan, nan, nan, 1e30 * high],
            [low, high, nan, nan, nan, high],
        ),
    }[outside]
    spline = GridSpline([nodes], f, outside=outside)
    for order, true in enumerate((values, slopes)):
        assert_allclose(spline(x, nu=order), true, rtol=1e-13)
        assert_allclose(spline.on_grid([x], nu=order), true, rtol=1e-13)


def test_beyond_one_axis_the_other_keeps_its_scheme(path):
    inner = [exact.spline(Y, FIELD[row], 5, 6, 5) for row in (0, 1)]
    result = GridSpline((X, Y), FIELD, outside="extrapolate")([-1, 5])
    assert_allclose(result, 2 * inner[0] - inner[1], rtol=1e-14)


def test_outside_as_an_error(path):
    spline = GridSpline((X, Y), FIELD, outside="error", period=(9, None))
    assert_array_equal(spline([[17, 12], [1, np.nan]]), [FIELD[8, 7], np.nan])
    for call in (spline, spline.on_grid):
        with pytest.raises(DataError, match=r"axis 1 = 12\.5 is outside.* from 0 to 12"):
            call(([1], [12.5]))


@pytest.mark.parametrize("nodes", [X, np.append(Y, 13)])
def test_any_number_on_a_periodic_axis(path, nodes):
    spline = GridSpline([nodes], np.ones(9), period=nodes[-1] + 1)
    x = [-1e-300, -1e-15, 1e17, -3e19, 1.7e308, np.inf, np.nan]
    for result in (spline(x), spline.on_grid([x])):
        assert_allclose(result, [1, 1, 1, 1, 1, np.nan, np.nan], rtol=1e-14)


def test_a_repeated_seam_is_used_once(path):
    x = [-0.5, 0.5, 7.5]
    true = np.array([exact.spline(X[:8], FIELD[0], 5, 6, at, period=8) for at in x])
    assert_close(GridSpline([X], np.append(FIELD[0], FIELD[0, 0]), period=8)(x), true)


def test_a_copy_reads_its_own_field(path):
    field = FIELD.copy()
    spline = GridSpline((X, Y), field)
    before, copy = spline(POINTS), pickle.loads(pickle.dumps(spline))
    field[:] = 0
    assert_array_equal(copy(POINTS), before)
    assert_array_equal(spline(POINTS), 0)


def test_a_huge_field_is_not_copied(path):
    axis = np.arange(1e5)
    spline = GridSpline((axis,) * 3, np.broadcast_to(np.float32(2), (len(axis),) * 3))
    assert spline([5.5, 99998.5, 0.5]) == 2
    assert_array_equal(spline.on_grid([[0.5, 99998.5]] * 3), 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: GridSpline(([0, 2, 1],), [1, 2, 3]), DataError, "2 then 1 at index 1"),
        (lambda: GridSpline(([0, 1, 1],), [1, 2, 3]), DataError, "strictly"),
        (lambda: GridSpline(([0, np.nan],), [1, 2]), DataError, "all finite"),
        (lambda: GridSpline((Y, X), FIELD), DataError, r"\(9, 8\).*\(8, 9\)"),
        (lambda: GridSpline(([0, 1],), ["a", "b"]), DataError, "must hold numbers"),
        (lambda: GridSpline((X,), X, period=4.5), DataError, "more than its period"),
        (lambda: GridSpline((X,), X, period=0), CallError, "positive"),
        (lambda: GridSpline((X, Y), FIELD, n=(3, 3, 3)), CallError, "give one, or 2"),
        (lambda: GridSpline((X,), X, outside="wrap"), CallError, "must be one of"),
        (lambda: GridSpline((X,), X, missing="partial"), CallError, "must be one of"),
        (lambda: GridSpline((X,), X, threads=0), CallError, "1 or more"),
        (lambda: GridSpline((), 1), CallError, "1 to 8"),
        (lambda: GridSpline([[0]] * 9, np.ones([1] * 9)), CallError, "1 to 8"),
        (lambda: GridSpline([[0]] * 8, np.ones([1] * 8), q=10, period=1), CallError, "limit"),
        (lambda: GridSpline((X,), X)(1, nu=6), CallError, "allows 0 to 5"),
        (lambda: GridSpline((X, Y), FIELD)(POINTS, nu=1), CallError, "2 whole numbers"),
        (lambda: GridSpline((X, Y), FIELD)(POINTS.T), CallError, "must end with"),
        (lambda: GridSpline((X, Y), FIELD)((X, Y)), CallError, r"\(9,\), \(8,\).*on_grid"),
        (lambda: GridSpline((X, Y), FIELD).on_grid((X,)), CallError, "needs 2"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_repr_says_what_was_built():
    axes, field = (np.arange(5), np.arange(0, 360, 45)), np.zeros((5, 8, 3), np.float32)
    spline = GridSpline(axes, field, n=(1, 5), period=(None, 360), outside="clamp")
    assert repr(spline) == (
        "<GridSpline: 5 x 8 nodes, 3 components, float32, n=(1, 5), q=(2, 6), "
        "period=(None, 360), outside='clamp', missing='narrow'>"
    )


def test_errors_name_keywords_and_not_flags():
    spline = GridSpline([range(4)], range(4), outside="error")
    for call in (spline, spline.on_grid):
        with pytest.raises(ValueError, match='outside="missing"'):
            call([9])
    with pytest.raises(ValueError, match=r"n=5,? q=6"):
        GridSpline([range(4)], range(4), n=4, q=6)
