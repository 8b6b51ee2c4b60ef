"""The options that a query applies by coordinate: --log, --method, and the default in gaps."""

import exact
import numpy as np
import pytest
from curved_grids import bent, on
from made import line
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError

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
    with pytest.raises(CallError, match="only be marked as nearest"):
        call(field, [2.4], method={"code": "linear"})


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
