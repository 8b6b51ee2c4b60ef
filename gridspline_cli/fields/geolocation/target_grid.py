"""A grid to resample onto, when it is not reached one axis at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.fields.geolocation.geolocation import Geolocation

Region = tuple[slice, slice]


@dataclass(frozen=True)
class TargetGrid:
    """A set of true places that has a shape, and the variables that describe it in a result."""

    #: The grid's (y, x).
    dims: tuple[str, str]
    shape: tuple[int, int]
    #: The true coordinates: ("lat", "lon"), or a plane's (y, x).
    names: tuple[str, str]
    #: Gives those two for the nodes in a region, as `points` describes.
    places: Callable[[Region], tuple[Floats, Floats]]
    #: Loaded, and ready for the result: axes, 2-D coordinates, their bounds and the grid mapping.
    variables: dict[str, xr.Variable]
    #: The `coordinates` and `grid_mapping` attributes of each variable on the grid.
    links: dict[str, str]

    def points(self, region: Region = (slice(None), slice(None))) -> dict[str, Floats]:
        """The nodes in a part of `shape`, by `names`: flat, in C order, and NaN if placeless.

        They are made on need, so that a large regular or projected grid is never held whole.
        """
        return dict(zip(self.names, self.places(region), strict=True))


def regular_target(nodes: Mapping[str, Floats], geolocation: Geolocation) -> TargetGrid:
    """The rectilinear grid that has these nodes along each of the field's true coordinates."""
    y, x = geolocation.names
    variables = {
        name: xr.Variable(
            name, nodes[name], geolocation.attributes(name) | {"axis": letter}, {"_FillValue": None}
        )
        for name, letter in ((y, "Y"), (x, "X"))
    }
    places = partial(nodes_of_axes, (nodes[y], nodes[x]))
    return TargetGrid((y, x), (len(nodes[y]), len(nodes[x])), (y, x), places, variables, {})


def nodes_of_axes(axes: Sequence[Array], region: Region) -> tuple[Floats, Floats]:
    """The (y, x) of each node in a region of a rectilinear grid, flat and in C order."""
    y, x = (np.asarray(axis[part], np.float64) for axis, part in zip(axes, region, strict=True))
    return np.repeat(y, len(x)), np.tile(x, len(y))
