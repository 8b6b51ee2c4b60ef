"""True means over cells, by quadrature, and true totals, for the tests of what conserves them."""

import numpy as np
import xarray as xr
from made import smooth

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
_X, _W = np.polynomial.legendre.leggauss(6)


def pairs(edges):
    return np.column_stack([edges[:-1], edges[1:]]).astype(float)


def inside(bounds):
    """Gauss's points in each cell, as `[cell, point]`."""
    return bounds.mean(axis=1)[:, None] + np.diff(bounds) * _X / 2


def line_means(function, bounds):
    return function(inside(bounds)) @ _W / 2


def box_means(function, lat_bounds, lon_bounds):
    """The means of function(lat, lon) over boxes on the sphere, by true area."""
    lat, lon = inside(lat_bounds), inside(lon_bounds)
    weights = _W * np.cos(np.radians(lat))
    values = function(lat[:, :, None, None], lon) * np.ones(lon.shape)
    return np.einsum("japb,ja,b->jp", values, weights / weights.sum(axis=1)[:, None], _W / 2)


def boxes(lat_edges, lon_edges, function=smooth):
    """A field `t` of true means, with its bounds."""
    lat, lon = pairs(lat_edges), pairs(lon_edges)
    coords = {
        "lat": ("lat", lat.mean(axis=1), NORTH | {"bounds": "lat_bnds"}),
        "lon": ("lon", lon.mean(axis=1), EAST | {"bounds": "lon_bnds"}),
    }
    bounds = {"lat_bnds": (("lat", "bnds"), lat), "lon_bnds": (("lon", "bnds"), lon)}
    return xr.Dataset({"t": (("lat", "lon"), box_means(function, lat, lon)), **bounds}, coords)


def world(rows, columns, function=smooth, west=0):
    lon = np.linspace(west, west + 360, columns + 1)
    return boxes(np.linspace(-90, 90, rows + 1), lon, function)


def cells(edges, values, name="x", **attrs):
    """One variable, f, on cells along one axis."""
    bounds = pairs(edges) if np.ndim(edges) == 1 else np.asarray(edges, float)
    axis = name, bounds.mean(axis=1), attrs | {"bounds": f"{name}_bnds"}
    variables = {"f": (name, np.asarray(values, float)), f"{name}_bnds": ((name, "bnds"), bounds)}
    return xr.Dataset(variables, {name: axis})


def box_areas(field):
    """On the unit sphere."""
    lat, lon = (np.radians(field[field[name].bounds].values) for name in ("lat", "lon"))
    return xr.DataArray(np.abs(np.diff(np.sin(lat)) * np.diff(lon).T), dims=("lat", "lon"))


def quad_areas(lat, lon):
    """The areas of quads `[.., 4]` with great circles for sides, by L'Huilier's theorem."""
    phi, lam = np.radians(lat), np.radians(lon)
    points = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)

    def triangle(*corners):
        a, b, c = (points[..., k, :] for k in corners)
        sides = [2 * np.arcsin(np.linalg.norm(d, axis=-1) / 2) for d in (a - b, b - c, c - a)]
        half = sum(sides) / 2
        product = np.prod([np.tan((half - side) / 2) for side in (0, *sides)], axis=0)
        return 4 * np.arctan(np.sqrt(product.clip(0)))

    return triangle(0, 1, 2) + triangle(0, 2, 3)


def total(field, areas, name="t"):
    """The integral of a variable, weighted by its cover if it has one."""
    return (field[name] * field.get(f"{name}_cover", 1) * areas).sum(areas.dims).values


def showers(field, slices=4, seed=0):
    """The field's grid, with spiky rain as `t`, under a mask that differs in every slice."""
    rng = np.random.default_rng(seed)
    shape = (slices, *field.t.shape)
    rain = rng.exponential(1, shape) ** 3 * (rng.random(shape) < 0.4)
    rain[rng.random(shape) < 0.15] = np.nan
    return field.assign(t=(("time", *field.t.dims), rain, field.t.attrs))
