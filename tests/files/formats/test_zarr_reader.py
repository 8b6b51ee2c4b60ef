"""Zarr fields."""

import numpy as np
import pytest
from made import line
from numpy.testing import assert_allclose


@pytest.mark.parametrize("version", [2, 3])
def test_a_lone_zarr_array_keeps_its_fill_value(cli, version):
    field = line([0, 1, np.nan, 3])
    field.to_zarr(
        "a.zarr", zarr_format=version, consolidated=False, encoding={"f": {"_FillValue": -99.0}}
    )
    assert_allclose(cli("interpolate a.zarr/f --at x=0.5 --at x=1.5").numbers("f"), [0.5, np.nan])
