"""The interface between true coordinates and places along a grid's own two axes.

On a curvilinear, rotated or projected grid, latitude and longitude are not the axes along which a
field is stored. A `Locator` turns points into places on those axes, as a `Located`, and gives the
slopes by which derivatives and vectors are turned to east and north. There are two kinds: `stored`
inverts a file's 2-D coordinates, and `projection` applies a formula. A new kind of grid needs the
abstract methods here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridspline_cli.choices import Outside
from gridspline_cli.engine.arrays import Floats, Mask
from gridspline_cli.engine.lattice import Mapped
from gridspline_cli.engine.mesh.mesh import Located
from gridspline_cli.engine.mesh.outline import Extent
from gridspline_cli.engine.overlaps.polygons import Polygons
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH
from gridspline_cli.polynomials.scheme import QUINTIC, Scheme

#: The true coordinates on the sphere, whatever a file calls them.
LAT_LON = ("lat", "lon")
CF_ATTRIBUTES = {
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": DEGREES_NORTH},
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": DEGREES_EAST},
}
#: CF's names for the (y, x) of each kind of projection, by which CDO and GDAL know the axes.
STANDARD_NAMES = {
    "projected": ("projection_y_coordinate", "projection_x_coordinate"),
    "rotated": ("grid_latitude", "grid_longitude"),
    "geographic": ("latitude", "longitude"),
}
#: Nodes along each axis that stand for a whole grid, when its spacing or its bearing is judged.
_SAMPLE = 12
#: Axes within this many radians of east and north are taken to lie along them. float32
#: coordinates blur the bearing of a fine grid by about this much.
_ALIGNED = 2e-3

#: Applies a smooth function of true coordinates to a new grid's nodes, within two tolerances.
OverNodes = Callable[[Mapped, Sequence[float]], Floats]


def tolerance(step: float, radius: float) -> float:
    """How far a place may be off, along an axis with this step and this `radius` of the Earth.

    That is a hundredth of what would take it off a node, unless PROJ's own rounding is more.
    """
    return max(1e-8 * step, 2e-14 * radius)


class GridCells(NamedTuple):
    """The cells of a 2-D grid, in true coordinates."""

    polygons: Polygons
    #: Gives the bounds that a result on this grid is to have, by the name of their coordinate.
    bounds: Callable[[], dict[str, Floats]]


class Locator(ABC):
    """Turns true coordinates into places along two axes, on which a field is then summed.

    Pairs are in the order of a map's rows and columns: `dims` is the grid's (y, x), however its
    variables are stored, and `names` is (lat, lon), or a plane's (y, x).
    """

    dims: tuple[str, str]
    names: tuple[str, str]
    #: "curvilinear", "rotated", "projected", or "geographic" for x and y that are degrees.
    kind: str
    #: By dimension, the axis on which a field is summed.
    coordinates: dict[str, Coordinate]

    @abstractmethod
    def locate(
        self,
        points: Mapping[str, Floats],
        schemes: Mapping[str, Scheme],
        outside: Outside,
        threads: int,
    ) -> Located:
        """Place points that are keyed by `names`, for a field that has these schemes by dimension.

        A point off the grid is marked and never refused, even if `outside` is "error".
        """

    def locate_nodes(self, over_nodes: OverNodes) -> tuple[dict[str, Floats], Mask] | None:
        """The `places` and `outside` of a new grid's nodes, if a smooth formula gives them.

        It is quicker than `locate`, and gives what that does if `outside` is "missing".
        """
        return None

    @abstractmethod
    def at_places(
        self, places: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """Find the true coordinates of points that are given along the axes of `coordinates`."""

    @abstractmethod
    def at_own_axes(
        self, numbers: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """As `at_places`, for points that are given in the units of the grid's own coordinates."""

    @abstractmethod
    def tangents(self, located: Located, schemes: Mapping[str, Scheme], threads: int) -> Floats:
        """How the true coordinates change with the place, as `[names, dims, point]`.

        On the sphere they are in degrees of arc, northward and eastward.
        """

    @property
    @abstractmethod
    def extent(self) -> Extent:
        """The least and greatest of each of `names`. Longitudes run east, by 360 at most."""

    @property
    @abstractmethod
    def cells(self) -> GridCells:
        """The cells around the nodes, in the order in which the grid is stored."""

    @property
    def signs(self) -> tuple[int, int]:
        """For (y, x): 1 if the grid's own coordinate grows with the place, and -1 if it falls."""
        return 1, 1

    @property
    def on_sphere(self) -> bool:
        """Whether the true coordinates are latitude and longitude."""
        return self.names == LAT_LON

    def jacobian(self, located: Located, schemes: Mapping[str, Scheme], threads: int) -> Floats:
        """d place / d true coordinate, as `[dims, names, point]`; per degree on the sphere."""
        (a, b), (c, d) = self.tangents(located, schemes, threads)
        with np.errstate(all="ignore"):
            inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
            if self.on_sphere:
                inverse[:, 1] *= np.cos(np.radians(located.true[0]))
        return np.where(np.isfinite(inverse), inverse, np.nan)

    def directions(self, located: Located, schemes: Mapping[str, Scheme], threads: int) -> Floats:
        """Unit vectors along the grid's axes, as `[x or y, east or north, point]`.

        They point toward the greater values of the grid's own coordinates. In a plane, east and
        north stand for its x and y.
        """
        tangents = self.tangents(located, schemes, threads)
        lengths = np.hypot(tangents[0], tangents[1])
        if self.signs != (1, 1):
            lengths *= np.array(self.signs)[:, None]
        with np.errstate(all="ignore"):
            return (tangents / lengths).transpose(1, 0, 2)[::-1, ::-1]

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbouring nodes; degrees of arc on the sphere."""
        steps = np.array([self.coordinates[dim].axis.step for dim in self.dims])
        widths = np.hypot(*self.tangents(*self._sample(), 1)) * steps[:, None]
        known = widths[np.isfinite(widths)]
        return float(np.median(known)) if known.size else float(np.ptp(self.extent[0]))

    @cached_property
    def is_aligned(self) -> bool:
        """Whether the grid's x points east and its y north, all over it."""
        error = self.directions(*self._sample(), 1) - np.eye(2)[..., None]
        return not (np.abs(error) > _ALIGNED).any()

    def sampled_places(self) -> tuple[Floats, Floats]:
        """The true coordinates of some points that are spread over the grid."""
        return self._sample()[0].true

    def _sample(self) -> tuple[Located, dict[str, Scheme]]:
        """Points spread over the grid, short of its edges, and the schemes that placed them."""
        axes = [self.coordinates[dim].axis for dim in self.dims]
        lines = [np.linspace(axis.start, axis.stop, 2 * _SAMPLE + 1)[1::2] for axis in axes]
        places = [x.ravel() for x in np.meshgrid(*lines, indexing="ij")]
        schemes = dict.fromkeys(self.dims, QUINTIC)
        return self.at_places(dict(zip(self.dims, places, strict=True)), schemes, 1), schemes
