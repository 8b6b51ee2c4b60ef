"""Small GeoTIFFs whose pixels follow a formula, and what GDAL reads from a result."""

from typing import NamedTuple

import numpy as np
import pyproj
import rasterio

#: A west edge, a north edge and a pixel, in some systems.
CORNERS = {
    "EPSG:4326": (10, 47, 0.001),
    "EPSG:32632": (620_000, 5_190_000, 100),
    "EPSG:27700": (400_000, 300_000, 100),
    "EPSG:27572": (600_000, 2_400_000, 100),
    "EPSG:2263": (980_000, 200_000, 300),
    "EPSG:32760": (815_000, 8_150_000, 100),  # across the date line
}


def wavy(lat, lon):
    """Smooth on the scale of those pixels, and periodic in longitude."""
    return np.sin(40 * lat) + np.cos(np.radians(2000 * lon))


def true_places(crs, x, y):
    """The (lat, lon) on WGS 84."""
    return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)[::-1]


def write_raster(name, crs, values=wavy, shape=(60, 80), south_up=False, **profile):
    """A raster at one of the `CORNERS`. `values` is an array, or a function of true places."""
    west, north, pixel = CORNERS[crs]
    if callable(values):
        y, x = (np.indices(shape) + 0.5) * pixel
        values = values(*true_places(crs, west + x, north - y))
    transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    if south_up:
        transform = rasterio.Affine(pixel, 0, west, 0, pixel, north - pixel * len(values))
    height, width = values.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, 1, crs, transform, values.dtype, **profile
    ) as file:
        file.write(values[::-1] if south_up else values, 1)
    return values


class Read(NamedTuple):
    values: np.ndarray
    profile: dict
    descriptions: tuple
    bounds: tuple

    @property
    def places(self):
        """The (lat, lon) of the pixels' centres, as GDAL has them."""
        t, (rows, columns) = self.profile["transform"], np.indices(self.values.shape[1:]) + 0.5
        return true_places(self.profile["crs"].to_wkt(), t.c + t.a * columns, t.f + t.e * rows)


def read_raster(name):
    with rasterio.open(name) as file:
        return Read(file.read(), file.profile, file.descriptions, tuple(file.bounds))
