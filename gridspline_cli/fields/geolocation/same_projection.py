"""Whether two grids lie in one projection."""

import numpy as np

from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.longitudes import nearest_turn
from gridspline_cli.fields.cf.units import conversion_factor
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping

#: Two projections are one if they put every node within this many degrees, about 1 cm.
_SAME_PLACE = 1e-7


def is_same_projection(
    ours: Geolocation, own: GridMapping, theirs: Geolocation, other: GridMapping
) -> bool:
    """Whether the other grid's nodes would lie at the same true places under our projection.

    This is judged by effect, as one projection can be declared in many ways, and two different
    ones can agree in every attribute that both declare.
    """
    axes = [theirs.grid.coordinate(dim) for dim in other.dims]
    factors = [
        conversion_factor(c.units, ours.grid.coordinate(dim).units)
        for c, dim in zip(axes, own.dims, strict=True)
    ]
    if factors == [1, 1] and own.is_declared_as(other):
        return True
    if None in factors:
        return False
    lines = [np.linspace(c.axis.start, c.axis.stop, 5) for c in axes]
    nodes = np.reshape(np.meshgrid(*lines), (2, -1))
    try:
        first = theirs.locator_of(other).at_places(dict(zip(other.dims, nodes, strict=True)), {}, 1)
        nodes = nodes * np.array(factors)[:, None]
        second = ours.locator_of(own).at_places(dict(zip(own.dims, nodes, strict=True)), {}, 1)
    except DataError:
        return False  # stored coordinates may yet serve; if not, this error is met again
    (lat, lon), (other_lat, other_lon) = first.true, second.true
    east = nearest_turn(other_lon - lon, 0) * np.cos(np.radians(lat))
    agree = np.hypot(other_lat - lat, east) < _SAME_PLACE
    return bool(agree.any() and (agree | (np.isnan(lat) & np.isnan(other_lat))).all())
