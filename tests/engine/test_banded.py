"""A pass as one banded matrix, against the pass itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridspline_cli.engine import handover
from gridspline_cli.engine.overlaps.along_axis import AxisCells, AxisOverlaps, new_means
from gridspline_cli.engine.overlaps.banded import BandedPass
from gridspline_cli.engine.overlaps.limits import Limits
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, QUINTIC

UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.2, 6, 41)) - 70
AXES = {
    "poles": AxisCells(np.linspace(-90, 90, 41), np.arange(40)[::-1], is_latitude=True),
    "periodic": AxisCells(np.linspace(0, 360, 41), np.arange(40), 360, is_periodic=True),
    "uneven": AxisCells(UNEVEN, np.arange(40)),
    "gap": AxisCells(np.linspace(-80, 80, 42), np.r_[:20, -1, 20:40]),
}


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setattr(handover, "worthwhile", lambda *_, needs_numba=True: not needs_numba)


def pass_of(cells, count, scheme):
    edges = np.linspace(-90, 90, count + 1)
    span = AxisOverlaps(cells, np.c_[edges[:-1], edges[1:]]).span(slice(0, count), scheme, True)
    return span.arrays, len(span.old_sizes)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("scheme", [LINEAR, CUBIC, QUINTIC])
@pytest.mark.parametrize("count", [17, 301])
@pytest.mark.parametrize("name", AXES)
def test_a_band_gives_the_means_of_its_pass(name, count, scheme, axis):
    arrays, size = pass_of(AXES[name], count, scheme)
    values = np.moveaxis(5 + np.random.default_rng(1).choice([-1.0, 1], (size, 50)), 0, axis)
    expected, _ = new_means(arrays, values, None, axis, Limits(), float, False)
    assert_allclose(BandedPass(arrays).means(values, axis, Limits(), float), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("level", "limits", "serves"),
    [
        (5, Limits(2, 8), True),
        (-5, Limits(), True),
        (1, Limits(), False),
        (0, Limits(), False),
        (5, Limits(4, 8), False),
        (5, Limits(2, 6), False),
        (5, Limits(by_neighbours=True), False),
    ],
)
def test_a_band_stands_aside_where_a_bound_may_bite(level, limits, serves):
    arrays, size = pass_of(AXES["periodic"], 301, QUINTIC)
    values = level + np.random.default_rng(2).choice([-1.0, 1], (size, 50))
    assert (BandedPass(arrays).means(values, 0, limits, float) is not None) == serves
