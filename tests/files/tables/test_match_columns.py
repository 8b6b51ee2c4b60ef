"""Each format gives the same points."""

import numpy as np
import pandas as pd


def test_typed_tables(read, cli):
    frame = pd.DataFrame(
        {"id": ["007", "b"], "lat": [48.1, -23.5], "lon": np.array([11, -46], "i2")}
    )
    frame.to_parquet("p.parquet")
    frame.to_xarray().drop_vars("index").to_netcdf("p.nc", format="NETCDF3_CLASSIC")
    np.save("p.npy", frame.to_records(index=False, column_dtypes={"id": "U3"}))
    expected = read(frame.to_csv(index=False)).out
    for name in ("p.parquet", "p.nc", "p.npy"):
        assert cli(f"interpolate planes.nc --points {name}").out == expected
    assert "resample --like" in cli("interpolate planes.nc --points globe.nc", 2).err
