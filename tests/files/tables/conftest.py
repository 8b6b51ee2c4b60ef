"""A field on which a result shows where its point was read to be."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from made import store


@pytest.fixture
def read(cli):
    """Interpolate planes whose values are their own coordinates, at the points of a table."""
    lat, lon = np.meshgrid(np.arange(-90.0, 91, 10), np.arange(-170.0, 171, 10), indexing="ij")
    dims = ("lat", "lon")
    store(
        "planes.nc",
        xr.Dataset({"a": (dims, lat), "b": (dims, lon)}, {"lat": lat[:, 0], "lon": lon[0]}),
    )

    def read(text, options="", code=0, field="planes.nc"):
        Path("p.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return cli(f"interpolate {field} --points p.csv {options}", code)

    return read
