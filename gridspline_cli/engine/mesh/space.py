"""The plane and the sphere, both as surfaces in three dimensions.

A *place* is a vector `[3, ...]`: a unit vector on the sphere, which has no date line and no pole,
or (first, second, 0) in a plane. This file holds all the arithmetic in which the two differ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask

_EPS = float(np.finfo(np.float64).eps)
#: Tools print a float32 with seven digits, which moves it by up to this part of itself.
_SEVEN_DIGITS = 5e-7
#: For those digits a point moves to a node by at most this part of a usual cell; for the rounding
#: of a type that is too coarse for its grid, by at most this.
_MOST_FOR_DIGITS = 0.02
_MOST_FOR_ROUNDING = 0.2
#: No grid winds further than this in degrees, and the fill value -999 lies beyond it.
MOST_LONGITUDE = 900
#: In a plane, only fill values such as NetCDF's 9.97e36 are this large.
_MOST_DISTANCE = 1e30


class Probes(NamedTuple):
    """Points that are to be located."""

    #: `[3, point]`
    places: Floats
    #: `[2, 3, point]`: unit vectors along the first and second coordinate, so north and east.
    frames: Floats
    #: `[2, point]`: how far along each of those a node may lie, and still be the point.
    slack: Floats

    def chosen(self, rows: Indices | Mask) -> "Probes":
        """Some of the points, in contiguous arrays."""
        if rows.dtype == np.bool_:
            return self if rows.all() else self.chosen(np.flatnonzero(rows))
        return Probes(*(part.take(rows, axis=-1) for part in self))

    def in_frame(self, vectors: Floats) -> Floats:
        """The components `[2, point]` of one vector for each point."""
        return np.einsum("kcp,cp->kp", self.frames, vectors)


@dataclass(frozen=True)
class Space:
    """The surface that a grid lies on, and how precisely its coordinates are stored."""

    on_sphere: bool
    #: The relative rounding of the stored type.
    precision: float
    #: The greatest magnitude of each coordinate.
    largest: tuple[float, float]
    #: The western end of the stored longitudes' convention: 0 or -180.
    west: float

    @classmethod
    def of(cls, first: Array, second: Array, placed: Mask, on_sphere: bool) -> "Space":
        """The space of a grid's stored coordinates, of which the `placed` ones count."""
        types = [x.dtype for x in (first, second) if x.dtype.kind == "f"]
        precision = max([_EPS, *(float(np.finfo(kind).eps) for kind in types)])
        lows = [float(x.min(where=placed, initial=0)) for x in (first, second)]
        highs = [float(x.max(where=placed, initial=0)) for x in (first, second)]
        largest = max(-lows[0], highs[0]), max(-lows[1], highs[1])
        return cls(on_sphere, precision, largest, 0.0 if highs[1] > 180 else -180.0)

    def places(self, first: Array, second: Array) -> Floats:
        """The places of these coordinates."""
        places = np.zeros((3, *first.shape))
        if self.on_sphere:
            lat, lon = (np.radians(x, dtype=np.float64) for x in (first, second))
            radius = np.cos(lat)
            places[0], places[1], places[2] = (
                radius * np.cos(lon),
                radius * np.sin(lon),
                np.sin(lat),
            )
        else:
            places[0], places[1] = first, second
        return places

    def coordinates(self, places: Floats) -> tuple[Floats, Floats]:
        """The inverse of `places`. On the sphere, a vector's length does not matter."""
        x, y, z = places
        if not self.on_sphere:
            return x, y
        lon = np.degrees(np.arctan2(y, x))
        # The margin keeps a node on Greenwich from being rounded to 360.
        lon = np.where(lon < self.west - 1e-12, lon + 360, lon)
        return np.degrees(np.arctan2(z, np.hypot(x, y))), lon

    def probes(self, first: Floats, second: Floats, widths: tuple[float, float]) -> Probes:
        """Finite points, for a grid whose usual cell has these `widths` along the coordinates."""
        frames, slack = np.zeros((2, 3, len(first))), np.empty((2, len(first)))
        if not self.on_sphere:
            frames[0, 0] = frames[1, 1] = 1
            for k, x in enumerate((first, second)):
                slack[k] = self._slack(np.abs(x), np.abs(x), widths[k]) + 1e-12 * widths[k]
            return Probes(self.places(first, second), frames, slack)
        lat, lon = np.radians(first), np.radians(second)
        sin_lat, cos_lat, sin_lon, cos_lon = np.sin(lat), np.cos(lat), np.sin(lon), np.cos(lon)
        frames[0, 0], frames[0, 1], frames[0, 2] = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
        frames[1, 0], frames[1, 1] = -sin_lon, cos_lon
        # By the largest value, since a longitude may be given in another convention than stored.
        for k, arc in enumerate((np.radians(1), np.radians(cos_lat))):
            largest = max(self.largest[k], 1)
            decade = 10 ** np.floor(np.log10(largest))
            slack[k] = self._slack(largest * arc, decade * arc, widths[k]) + 16 * _EPS
        return Probes(np.array([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]), frames, slack)

    def _slack(self, magnitude: Floats, decade: Floats, width: float) -> Floats:
        """How far a coordinate may be from a node's, by its rounding or by its printed digits."""
        rounding = self.precision * magnitude
        digits = _SEVEN_DIGITS * decade if self.precision > _EPS else 4 * rounding
        return np.maximum(
            np.minimum(rounding + digits, _MOST_FOR_DIGITS * width),
            np.minimum(rounding / 2, _MOST_FOR_ROUNDING * width),
        )

    def noise(self, places: Floats) -> Floats | float:
        """How far the stored rounding may have moved each of these places."""
        if self.on_sphere:
            return self.precision * float(np.radians(np.hypot(*self.largest))) / 2 + _EPS
        return self.precision * lengths(places) / 2

    def areas(self, places: Floats, a: Floats, b: Floats) -> Floats:
        """The area that two vectors span at `places`: positive from first to second coordinate."""
        upward = a[0] * b[1] - a[1] * b[0]
        if not self.on_sphere:
            return upward
        upward *= places[2]
        upward += places[0] * (a[1] * b[2] - a[2] * b[1])
        upward += places[1] * (a[2] * b[0] - a[0] * b[2])
        return -upward  # from north to east is clockwise


def possible(first: Array, second: Array, on_sphere: bool) -> Mask:
    """Which stored coordinates can be a place at all."""
    if on_sphere:
        # A pole that was computed in float32 may be stored a little beyond 90.
        return (np.abs(first) <= 90 + 2e-5) & (np.abs(second) <= MOST_LONGITUDE)
    most = np.float64(_MOST_DISTANCE)
    return (np.abs(first) < most) & (np.abs(second) < most)


def dot(a: Array, b: Array) -> Array:
    """The scalar products of vectors `[component, ...]`."""
    return np.einsum("c...,c...->...", a, b)


def lengths(vectors: Array) -> Array:
    """The lengths of vectors `[component, ...]`."""
    return np.sqrt(dot(vectors, vectors))


def cross(a: Floats, b: Floats) -> Floats:
    """The determinants of pairs of vectors `[2, ...]`."""
    return a[0] * b[1] - a[1] * b[0]
