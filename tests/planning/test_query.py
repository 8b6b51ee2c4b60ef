"""The options that a query applies by coordinate: --log, --method, and the default in gaps."""

import exact
import numpy as np
import pytest
import xarray as xr
from curved_grids import bent, on
from made import line
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, DataError

VALUES = np.random.default_rng(4).normal(size=10)
GAPPED = np.array([0.0, 1, 2, 3, 4, 200, 201, 202, 203, 204])


def at_points(field, x, **options):
    return interpolate(field, {"x": x}, **options)


def on_grid(field, x, **options):
    return resample(field, to={"x": x}, **options)


both = pytest.mark.parametrize("call", [at_points, on_grid])


@both
@pytest.mark.parametrize("step", [1, -1])
def test_log_is_the_spline_in_the_logarithm_with_derivatives_per_unit(call, step):
    nodes, x = np.array([1.0, 2, 3, 5, 7, 10, 15, 20, 30, 50])[::step], np.array([1.2, 8, 44])
    result = call(line(VALUES, nodes), x, log="x", derivative=["x", "x,x"])
    f, first, second = (
        np.array([exact.spline(np.log(nodes), VALUES, 5, 6, u, order) for u in np.log(x)])
        for order in range(3)
    )
    assert_allclose(result.x, x, rtol=0)
    assert_allclose(result.f, f, rtol=1e-11)
    assert_allclose(result.df_dx, first / x, rtol=1e-11)
    assert_allclose(result.d2f_dx2, (second - first) / x**2, rtol=1e-11)


@both
def test_under_log_a_place_that_is_not_positive_is_outside(call):
    field, x = line(VALUES, np.arange(1.0, 11)), [-1.0, 0.0, 1.0]
    for outside, beyond in (("missing", np.nan), ("extrapolate", np.nan), ("clamp", VALUES[0])):
        assert_allclose(call(field, x, log="x", outside=outside).f, [beyond, beyond, VALUES[0]])
    with pytest.raises(CallError, match="positive numbers"):
        call(line(VALUES), x, log="x")


@both
def test_under_log_errors_give_the_users_numbers(call):
    with pytest.raises(ValueError, match=r"x = 70 is outside.* 1 to 10\b"):
        call(line(VALUES, np.arange(1.0, 11)), [2.0, 70.0], log="x", outside="error")


@both
def test_a_variable_marked_nearest_leaves_the_others_alone(call):
    field = line(VALUES).assign(code=("x", np.arange(10) * 7))
    result = call(field, [2.4, 6.6], method={"code": "nearest"}, gradient=True)
    assert_array_equal(result.code, [14, 49])
    assert result.code.dtype.kind == "i" and "dcode_dx" not in result
    assert_allclose(result.f, [exact.spline(range(10), VALUES, 5, 6, x) for x in (2.4, 6.6)])
    assert_allclose(call(field, [2.4, 6.6], method={"code": "linear"}).code, [16.8, 46.2])


@both
def test_the_default_steps_down_in_a_gap(call, caplog):
    result = call(line(VALUES, GAPPED), [100.0])
    assert_allclose(result.f, np.interp(100, GAPPED, VALUES), rtol=1e-13)
    assert "x has a gap from 4 to 200" in caplog.text and "lower order is used" in caplog.text


@both
@pytest.mark.parametrize("named", [{"n": 5}, {"method": "quintic"}, {"method": {"x": "quintic"}}])
def test_a_named_scheme_is_obeyed_in_a_gap(call, named, caplog):
    result = call(line(VALUES, GAPPED), [100.0], **named)
    assert_allclose(result.f, exact.spline(GAPPED, VALUES, 5, 6, 100), rtol=1e-10)
    assert "x has a gap from 4 to 200" in caplog.text and "would step down" in caplog.text


@both
def test_a_gap_under_log_is_named_in_the_users_numbers(call, caplog):
    call(line(VALUES, GAPPED + 1000), [1100.0], log="x")
    assert "x has a gap from 1004 to 1200" in caplog.text


@pytest.mark.parametrize("outside", [{"j": "clamp", "i": "error"}, {"lat": "clamp", "i": "error"}])
def test_true_places_have_one_outside_policy(outside):
    with pytest.raises(CallError, match="located together"):
        interpolate(on(bent), {"lat": [25.0], "lon": [100.0]}, outside=outside)


# --- Derivatives by name, and Hermite splines from them.

X = np.array([9.0, 8.5, 7, 6.2, 4, 3.5, 2, 0.5, 0])
Y = np.linspace(-2, 2, 9)
POINTS = {"y": np.array([-1.9, 0.3, 2.0]), "x": np.array([0.2, 5.0, 8.9])}
TRUTH = {
    "T": lambda x, y: x**3 * y**2,
    "dT_dx": lambda x, y: 3 * x**2 * y**2,
    "dT_dy": lambda x, y: 2 * x**3 * y,
    "d2T_dx2": lambda x, y: 6 * x * y**2,
    "d2T_dx_dy": lambda x, y: 6 * x**2 * y,
    "d2T_dy2": lambda x, y: 2 * x**3 + 0 * y,
    "d3T_dx2_dy": lambda x, y: 12 * x * y,
}


def field():
    coords = {"x": ("x", X, {"units": "km"}), "y": ("y", Y, {"units": "m s-1"})}
    return xr.Dataset(
        {"T": (("x", "y"), TRUTH["T"](*np.ix_(X, Y)), {"units": "K", "standard_name": "t"})}, coords
    )


def test_names_values_and_units_on_descending_uneven_axes():
    options = {"derivative": ["y,x,x"], "gradient": True, "hessian": True}
    points, fine = interpolate(field(), POINTS, **options), resample(field(), factor=3, **options)
    assert set(points.data_vars) == set(fine.data_vars) == set(TRUTH)
    for name, truth in TRUTH.items():
        assert_allclose(points[name], truth(**POINTS), rtol=1e-10, atol=1e-10)
        assert_allclose(fine[name], truth(*np.ix_(fine.x, fine.y)), rtol=1e-10, atol=1e-9)
    assert fine["dT_dx"].units == "K km-1"
    assert fine["d3T_dx2_dy"].units == "K km-2 (m s-1)-1"
    assert "standard_name" not in fine["dT_dx"].attrs


def test_a_derivative_alone_keeps_the_grid():
    result = resample(field(), derivative="x")
    assert_allclose(result.dT_dx, TRUTH["dT_dx"](*np.ix_(X, Y)), atol=1e-10)


def test_derivatives_follow_the_fallback():
    values = np.arange(12.0) ** 2
    values[6] = np.nan
    result = interpolate(line(values), {"x": [3.25, 4.25, 5.5]}, derivative="x")
    assert_allclose(result.df_dx, [6.5, 9, np.nan])


def test_orders_past_the_smoothness_and_the_degree(caplog):
    interpolate(field(), POINTS, method="cubic", derivative="x,x")
    assert "x above order 1 jump between cells" in caplog.text
    with pytest.raises(CallError, match="order 2 along x"):
        interpolate(field(), POINTS, method="linear", derivative="x,x")
    with pytest.raises(CallError, match="along y needs"):
        interpolate(field(), {"x": 1}, derivative="y")


def test_a_hermite_spline_of_its_own_derivatives_is_the_grid_spline():
    rough = field()
    rough["T"].values[:] = np.random.default_rng(3).normal(size=(9, 9))
    orders = ["x", "y", "x,y", "x,x", "y,y", "x,x,y", "x,y,y", "x,x,y,y"]
    derived = resample(rough, derivative=orders)
    for memory in ("1GB", "5kB"):
        options = {"hermite": True, "gradient": True, "memory": memory}
        xr.testing.assert_allclose(
            interpolate(derived, POINTS, **options),
            interpolate(rough, POINTS, gradient=True),
            rtol=1e-10,
        )
        xr.testing.assert_allclose(
            resample(derived, factor=2, **options),
            resample(rough, factor=2, gradient=True),
            atol=1e-10,
        )


def test_hermite_uses_the_derivatives_that_it_is_given():
    x = np.array([2.0, 0.0])
    cubic = line(x**3, x).assign(df_dx=("x", 3 * x**2))
    assert_allclose(interpolate(cubic, {"x": 0.5}, hermite=True, n=3).f, 0.125)


def test_lacking_derivatives_are_listed():
    with pytest.raises(DataError, match="lacks: dT_dy, d2T_dx_dy"):
        interpolate(resample(field(), derivative="x"), POINTS, hermite=True, n=3)
