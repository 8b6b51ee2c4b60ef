"""Undeclared sentinels, and seams whose copies differ."""

import numpy as np
import pytest
from made import globe

from gridspline_cli import interpolate
from gridspline_cli.planning.checks import sentinel_in


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([-2, 30, -999], -999),
        ([np.nan, 12, 14, -99.9], -99.9),
        ([0, 8000, -999], -999),
        ([280, 300, 9.96921e36], 9.96921e36),
        ([1, 2, 1e20, -9999], -9999),
        ([-999, -950, -200], None),
        ([999, 990, 870], None),
        ([0, 40, 99.9], None),
        ([-999, -999], None),
        ([np.nan, np.nan], None),
        ([0, np.inf, -np.inf], None),
        ([1, 2, -777], None),
    ],
)
def test_sentinels(values, expected):
    block = np.array(values, "f4")
    assert sentinel_in(block, np.fmin.reduce(block), np.fmax.reduce(block)) == expected


@pytest.mark.parametrize("shift", [0, 1e-7, 5, np.nan])
def test_copies_of_a_seam(caplog, shift):
    field = globe(lon=np.arange(-180.0, 181, 10))
    field.t[:, -1] += shift
    interpolate(field, {"lat": 0, "lon": 0})
    assert ("copies of the seam of lon differ in t" in caplog.text) == (not shift < 1)
