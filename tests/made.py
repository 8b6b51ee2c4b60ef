"""Small fields whose true values are known."""

import netCDF4
import numpy as np
import xarray as xr


def smooth(lat, lon):
    """Smooth on the sphere, and with no symmetry that would hide a flip or a shift."""
    phi, lam = np.radians(lat), np.radians(lon)
    return (
        10 + 3 * np.sin(phi) + np.cos(phi) * (2 * np.cos(lam - 0.4) + np.cos(phi) * np.sin(2 * lam))
    )


def globe(lat=None, lon=None):
    lat = np.arange(-90.0, 91, 3) if lat is None else np.asarray(lat)
    lon = np.arange(0.0, 360, 3) if lon is None else np.asarray(lon)
    return xr.Dataset(
        {
            "t": (
                ("lat", "lon"),
                smooth(*np.ix_(lat.astype(float), lon.astype(float))),
                {"units": "K"},
            )
        },
        {
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        },
    )


def line(values, nodes=None, **attrs):
    """One variable, f, on one axis, x."""
    nodes = np.arange(len(values), dtype=float) if nodes is None else nodes
    return xr.Dataset({"f": ("x", values, attrs)}, {"x": nodes})


def series(numbers, units="days since 2000-01-01", calendar="standard"):
    """An undecoded series whose values are its own times."""
    time = ("time", numbers, {"units": units, "calendar": calendar})
    return xr.Dataset({"f": ("time", np.asarray(numbers, float))}, {"time": time})


def store(path, dataset, format="NETCDF4", group=None, mode="w"):
    """Write numbers and attributes exactly as they are, with none of xarray's encoding."""
    with netCDF4.Dataset(path, mode, format=format) as root:
        file = root.createGroup(group) if group else root
        file.setncatts(dataset.attrs)
        for dim, size in dataset.sizes.items():
            file.createDimension(
                dim, None if dim in dataset.encoding.get("unlimited_dims", ()) else size
            )
        for name, variable in dataset.variables.items():
            dtype = str if variable.dtype.kind in "OU" else variable.dtype
            stored = file.createVariable(name, dtype, variable.dims, **variable.encoding)
            stored.set_auto_maskandscale(False)
            stored.setncatts(variable.attrs)
            stored[...] = variable.values


def raw(path):
    return xr.load_dataset(path, decode_cf=False)
