"""Variables as columns."""

import numpy as np
import pytest
import xarray as xr

from gridspline_cli.files.tables.table import column_of


@pytest.mark.parametrize("dtype", [object, "U2", "S2", np.dtypes.StringDType()])
def test_text_of_any_type(dtype):
    variable = xr.Variable("member", np.array(["a", "bc"], dtype))
    assert column_of(variable).to_pylist() == ["a", "bc"]
    assert column_of(variable, {"member": 2, "x": 2}).to_pylist() == ["a", "a", "bc", "bc"]
