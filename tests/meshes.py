"""Curvilinear grids from formulas, and a field on them, for the tests of the mesh."""

import numpy as np

from gridspline_cli.engine.mesh.mesh import Mesh
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, QUINTIC


def sphere(lat, lon):
    return Mesh(lat, lon, True, ("lat", "lon"))


def plane(x, y):
    return Mesh(x, y, False, ("x", "y"))


def indices(rows, columns):
    return np.mgrid[:rows, :columns].astype(float)


def locate(mesh, first, second, scheme=QUINTIC, outside="missing", threads=1):
    first, second = (np.ravel(x).astype(float) for x in np.broadcast_arrays(first, second))
    return mesh.locate(first, second, (scheme, scheme), outside, threads)


def positions(located):
    return located.places["j"], located.places["i"]


def wave(lat, lon):
    """A field of amplitude 1 that is smooth on the whole sphere."""
    lat, lon = np.radians(lat, dtype=float), np.radians(lon, dtype=float)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.sin(2 * x + 0.3) * np.cos(3 * y - z)


def values_at(mesh, field, points, scheme=QUINTIC, nu=(0, 0)):
    """A field at located points, by the engine's own sums, on each point's step."""
    block = field[np.ix_(*mesh.kept)]
    out = np.empty(len(points.steps))
    for step, narrower in enumerate((scheme, CUBIC, LINEAR)):
        if (rows := points.steps == step).any():
            bases = tuple(Basis(axis, scheme).narrowed(narrower) for axis in mesh.axes)
            at = tuple(x[rows] for x in positions(points))
            sums = BlockAtPoints(Recipe(bases, (nu,)), block, (0, 0))
            out[rows] = sums.results(at, 1)[0][0, :, 0]
    return out


def errors(lat, lon, at, scheme=QUINTIC):
    """The error of `wave` at points `at`, from a grid; NaN where a point is lost."""
    mesh = sphere(lat, lon)
    points = locate(mesh, *at, scheme)
    return np.abs(values_at(mesh, wave(lat, lon), points, scheme) - wave(*points.true))


def across_date_line(v, u):
    """A bent grid, for v and u from 0 to 1."""
    lon = 150 + 60 * u + 8 * np.sin(2 * v)
    return 10 + 40 * v + 5 * np.sin(3 * u), (lon + 180) % 360 - 180


def from_stereographic(z):
    """Latitude and longitude of complex numbers, with the north pole at 0."""
    return 90 - 2 * np.degrees(np.arctan(np.abs(z))), np.degrees(np.angle(z))


def over_pole(v, u):
    """A bent grid that holds the north pole, for v and u from 0 to 1."""
    return from_stereographic(
        0.6 * (u - 0.47 + 0.05 * np.sin(3 * v)) + 0.5j * (v - 0.55 + 0.1 * u * u)
    )


def tripolar(pivot, halo_rows=0, halo_columns=0, columns=72, rows=24):
    """Confocal ellipses round the north pole, which close up on a fold.

    The fold lies `pivot` cells beyond the last row that is no halo.
    """
    before = halo_columns // 2
    j, i = np.mgrid[: rows + halo_rows, -before : columns + halo_columns - before]
    height, angle = 0.07 * (rows - 1 + pivot - j), 2 * np.pi * (i + pivot) / columns
    return from_stereographic(0.3 * np.cosh(height + 1j * angle) + 0.04j)


def scattered(count, south=-90):
    """Points spread evenly over the sphere north of a latitude."""
    rng = np.random.default_rng(0)
    heights = rng.uniform(np.sin(np.radians(south)), 1, count)
    return np.degrees(np.arcsin(heights)), rng.uniform(-180, 360, count)
