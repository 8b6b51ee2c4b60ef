"""The sample data comes from its formulas."""

import make
import numpy as np
import rasterio
import xarray as xr
from made import raw
from numpy.testing import assert_allclose
from program import ROOT


def test_the_sample_data_is_what_its_script_writes(tmp_path):
    make.write(tmp_path)
    for name in ("globe.nc", "curved.nc", "levels.nc", "monthly.nc"):
        xr.testing.assert_allclose(raw(tmp_path / name), raw(ROOT / "sample_data" / name))
    assert_allclose(
        np.load(tmp_path / "cube.npy"), np.load(ROOT / "sample_data/cube.npy"), atol=1e-14
    )
    for name in ("stations.csv", "observed.csv", "route.csv"):
        assert (tmp_path / name).read_text() == (ROOT / "sample_data" / name).read_text()
    with (
        rasterio.open(tmp_path / "hills.tif") as made,
        rasterio.open(ROOT / "sample_data/hills.tif") as kept,
    ):
        assert made.profile == kept.profile
        assert_allclose(made.read(), kept.read(), rtol=2e-7)
