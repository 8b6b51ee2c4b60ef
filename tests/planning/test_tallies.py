"""What the user is told beside the results."""

import numpy as np
import pytest
from made import globe, line
from model_levels import hybrid
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample

STEP = np.repeat([0.0, 5.0], 5)


@pytest.fixture
def told(caplog):
    caplog.set_level("INFO", "gridspline_cli")
    return caplog


def test_equal_notes_are_merged_and_name_the_axis(told):
    field = globe(np.arange(0.0, 30, 3), np.arange(0.0, 30, 3))
    interpolate(field.assign(u=field.t), {"lat": [50.0], "lon": [10.0]})
    (line,) = [text for text in told.messages if "outside" in text]
    assert line.startswith("t, u: each, of 1 result, 1 outside the grid (along lat)")


def test_a_target_that_the_field_does_not_reach_gets_a_warning(told):
    field = globe(np.arange(0.0, 30, 3), np.arange(0.0, 30, 3))
    resample(field, to={"lat": [20, 50]})
    resample(field, to={"lat": [40, 50]}, outside="clamp")
    assert "WARNING" not in told.text
    resample(field, to={"lat": [40, 50]})
    assert "t: every result is outside the grid" in told.text


def test_swapped_columns_are_suggested_only_if_they_would_fit(told):
    field = globe(np.arange(0.0, 30, 3), np.arange(60.0, 90, 3))
    interpolate(field, {"lat": [70.0, 80.0], "lon": [10.0, 50.0]})
    assert "swapped" not in told.text
    interpolate(field, {"lat": [70.0, 80.0], "lon": [10.0, 20.0]})
    assert "lat and lon swapped" in told.text


def test_a_sentinel_is_warned_of_until_it_is_declared(told):
    field = line(np.r_[np.arange(9.0), -999])
    assert_allclose(interpolate(field, {"x": [6.5]}, fill=-999).f, 6.5)
    assert "far from all others" not in told.text
    interpolate(field, {"x": [6.5]})
    assert "give fill=-999" in told.text


def test_a_sentinel_on_model_levels_is_warned_of(told):
    field = hybrid()
    field.t[0, 3, 2, 2] = -9999
    resample(field, to={"pressure": [5e4]})
    assert "t: the value -9999 lies far from all others" in told.text


@pytest.mark.parametrize(
    ("field", "matters"),
    [
        (line(STEP), True),
        (line(STEP + 0.01, long_name="rain"), True),
        (line(STEP + 0.01), False),
        (line(STEP - 0.01, long_name="rain"), False),
    ],
)
def test_negative_results_are_warned_of_where_they_matter(told, field, matters):
    assert resample(field, factor=2).f.min() < -0.1
    assert ("negative" in told.text) is matters
    told.clear()
    interpolate(field, {"x": [3.5, 4.5]})
    assert ("negative" in told.text) is matters


def test_formula_terms_are_kept_at_points_and_not_clipped():
    field = hybrid()
    result = interpolate(field, {"lat": [22.0], "lon": [83.0]}, var="q", clip=(0, 1))
    assert_allclose(result.ps.squeeze(), field.ps[:, 2, 3], rtol=1e-14)
    assert_allclose(result.ap, field.ap, rtol=0)
    assert_allclose(result.q.squeeze(), field.q[..., 2, 3].clip(0, 1), atol=1e-14)


def test_terms_known_by_a_models_names_are_clipped_only_if_asked_for():
    field, point = hybrid().rename(ps="PS", ap="hyam", b="hybm"), {"lat": 22.0, "lon": 83.0}
    field.lev.attrs = {}
    result = interpolate(field, point, clip=(0, 1))
    assert_allclose(result.PS.squeeze(), field.PS[:, 2, 3], rtol=1e-14)
    assert_allclose(result.t, 1)
    assert_allclose(interpolate(field, point, var="PS", clip=(0, 1)).PS, 1)
