"""Derivatives by name, and Hermite splines from them."""

import numpy as np
import pytest
import xarray as xr
from made import line
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, DataError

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
