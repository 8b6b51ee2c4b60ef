"""The kernel agrees with NumPy on awkward columns, and leaves ordinary ones to itself."""

import numpy as np
import pytest

from gridspline_cli.engine import columns, handover
from gridspline_cli.engine.column_spline import ColumnRecipe
from gridspline_cli.engine.columns import along_columns
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.polynomials.scheme import QUINTIC


def use_kernel(monkeypatch):
    monkeypatch.setattr(handover, "START_SECONDS", 0)
    monkeypatch.setattr(handover, "LOAD_SECONDS", 0)


def awkward(seed, levels):
    """Columns that turn, repeat, have holes or wide cells; two fields; targets, some on nodes."""
    rng = np.random.default_rng(seed)
    shape = (2, levels, 300)
    steps = rng.choice([1, 1.5, 30, 0, -2], shape, p=[0.6, 0.31, 0.03, 0.02, 0.04])
    x = np.cumsum(steps, axis=1) * rng.choice([-1, 1], (2, 1, 300))
    fields = [rng.normal(size=shape), rng.normal(size=shape)]
    for array in (x, fields[0]):
        array[rng.random(shape) < 0.03] = np.nan
        array[rng.random(shape) < 0.005] = np.inf
        array[:, :, rng.random(300) < 0.05] = np.nan
    targets = np.concatenate([rng.uniform(-15, 15, (2, 9, 300)), x[:, :3], x[:, -1:] + 1e-15], 1)
    return x, fields, targets


@pytest.mark.parametrize("levels", [2, 5, 14])
@pytest.mark.parametrize(
    "options",
    [
        {"guarded": True},
        {"orders": (0, 1, 2), "outside": "clamp", "missing": "strict"},
        {"orders": (0, 1, 2), "outside": "extrapolate", "missing": "partial", "clip": "cell"},
    ],
)
def test_both_paths_give_the_same_results_and_tallies(levels, options, monkeypatch):
    x, fields, targets = awkward(levels, levels)
    arguments = (ColumnRecipe(QUINTIC, **options), x, fields, 1, targets, float)
    expected, expected_tallies = along_columns(*arguments, 1)
    use_kernel(monkeypatch)
    results, tallies = along_columns(*arguments, 2)
    np.testing.assert_allclose(results, expected, rtol=1e-9, atol=1e-11)
    assert tallies == expected_tallies


def test_ordinary_columns_need_nothing_of_numpy(monkeypatch):
    use_kernel(monkeypatch)
    monkeypatch.delattr(columns, "column_results")
    x = np.geomspace(1, 20, 12)[:, None] * np.linspace(1, 2, 270)
    x[:, :20], x[-2:, 30:50], x[0, 60:70] = np.nan, np.nan, 2
    targets = np.array([[0.5], [3], [11]])
    (result,), (tally,) = along_columns(ColumnRecipe(QUINTIC), x, [x**2], 0, targets, float, 1)
    np.testing.assert_allclose(result[0, 1:, 20:], np.tile([[9], [121]], 250))
    assert tally == Tally(outside=250)
