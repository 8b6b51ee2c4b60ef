"""Both panels of ``resample --plot`` show the field where their coordinates say."""

import logging

import numpy as np
import pytest
import xarray as xr
from curved_grids import bent, on, polar, projected, rotated
from made import globe, smooth
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.options import Options
from gridspline_cli.planning.resampling import Resampling
from gridspline_cli.planning.targets import TargetOptions
from gridspline_cli.reports.views import views


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr("gridspline_cli.reports.views._PIXELS", 50)


def resampling(field, **wanted):
    return Resampling(Grid(field, Options()), TargetOptions(**wanted))


@pytest.mark.parametrize(
    ("field", "like"),
    [
        (globe(), "global_4"),
        (on(bent), "global_2"),
        (on(polar).transpose(), "r180x90"),
        (rotated(), "global_1"),
        (globe(), on(bent)),
        (globe(), on(polar)),
        (rotated(), projected()),
    ],
)
def test_maps_are_on_true_coordinates(field, like, caplog):
    job = resampling(field, like=like)
    with caplog.at_level(logging.INFO):
        caplog.clear()
        panels = views(job)
    assert not caplog.text
    for view in panels:
        assert [title[:3] for title in view.axis_titles] == ["lat", "lon"]
        error = view.values - smooth(*np.ix_(*view.nodes))
        # The nearest node is up to 2 degrees away, and the field changes by 0.08 a degree.
        assert np.nanmax(np.abs(error)) < 0.2
        assert np.isfinite(error).mean() > 0.05


def test_a_region_fills_the_frame_of_a_global_target():
    _, after = views(resampling(rotated(), like="global_1"))
    assert np.isfinite(after.values).mean() > 0.5


def test_a_line_shows_the_old_nodes():
    before, after = views(resampling(globe().sel(lat=30), factor=2))
    assert_array_equal(before.values, globe().t.sel(lat=30))
    assert_allclose(after.values, smooth(30, after.nodes[0]), atol=1e-6)


def test_new_levels_are_drawn_as_a_section_or_a_map():
    s = np.linspace(0.1, 1, 19)
    ps = (9e3 * globe().t).assign_attrs(units="Pa")
    attrs = {"standard_name": "atmosphere_sigma_coordinate"}
    attrs["formula_terms"] = "sigma: s ps: ps ptop: top"
    field = xr.Dataset({"ps": ps, "top": ((), 0.0, {"units": "Pa"})}, {"s": ("s", s, attrs)})
    field["p"] = field.s * ps
    for view in views(resampling(field, to={"pressure": [5e4, 4e4, 3e4]})):
        assert view.is_downward
        assert view.title == "p, lat = 0"
        assert np.abs(view.values - view.nodes[0][:, None]).max() < 0.026 * ps.max()
    before, after = views(resampling(field, to={"pressure": [5e4]}))
    assert before.values.shape == after.values.shape == ps.shape
    assert_allclose(after.values, 5e4)
