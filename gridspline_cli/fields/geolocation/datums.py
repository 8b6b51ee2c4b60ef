"""Moving latitudes and longitudes from one geodetic datum to another.

A grid's true coordinates are degrees from Greenwich on its own datum. So any declared system is
taken to any other by `Projection.inverse`, then `datum_shift`, then `Projection.forward`.

A *datum* here is a geographic CRS in such degrees, or None for a system that has none. A model's
sphere is none: its surface was laid out by ordinary latitudes, which a shift would move by 20 km.
Importing this module imports pyproj, so others do so only on need.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from pyproj import CRS, Transformer, network
from pyproj.crs import BoundCRS, GeographicCRS
from pyproj.crs.datum import CustomDatum
from pyproj.exceptions import ProjError

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.coordinates import nearest_turn
from gridspline_cli.fields.geolocation.crs import (
    UNNAMED,
    Declaration,
    horizontal,
    prime_meridian,
    registered_base,
)
from gridspline_cli.notes import warn

WGS84 = CRS("EPSG:4326")
#: A datum that is this many metres from WGS 84 is far from it. The modern national ones, which
#: move with their plates, are within 3.
FAR = 10.0
_METRES_PER_DEGREE = 111_195.0
#: The semi-major axes of ellipsoids that are centred as WGS 84 is, whatever their datum is called:
#: its own, and those of the polar orbiters' and of Meteosat's grids.
_CENTRED_AXES = (6378137.0, 6378273.0, 6378169.0)


def datum_of(declared: Iterable[Declaration]) -> CRS | None:
    """The datum of a system's first declaration or, if that has only an ellipsoid, of a later."""
    first = None
    for declaration in declared:
        crs = declaration.crs
        crs = crs.sub_crs_list[0] if crs.is_compound else crs
        ellipsoid = horizontal(crs).ellipsoid
        if not declaration.has_earth or ellipsoid is None:
            continue
        name = _name(horizontal(crs))
        is_planet = abs(ellipsoid.semi_major_metre / _CENTRED_AXES[0] - 1) > 0.02
        is_sphere = ellipsoid.semi_minor_metre == ellipsoid.semi_major_metre
        if is_sphere and (UNNAMED.match(name) or not is_planet):
            break
        if first and abs(_major_axis(first) - ellipsoid.semi_major_metre) > 1:
            continue
        if not (crs.is_bound or UNNAMED.match(name)) and (base := registered_base(crs)):
            return base
        datum: CRS = GeographicCRS(name, horizontal(crs).datum)
        if crs.is_bound:
            return BoundCRS(datum, crs.target_crs, crs.coordinate_operation)
        if not UNNAMED.match(name):
            return datum
        first = first or datum
    return WGS84 if first and _is_centred(first) else first


class DatumShift:
    """Takes (lat, lon) from one datum to another, as PROJ does with the data that it has.

    PROJ chooses its best method for each point. Longitudes stay on their own turn, and a point that
    is no place stays as it is. It can be pickled, and called from several threads.
    """

    def __init__(self, source: CRS, target: CRS) -> None:
        self.names = datum_name(source), datum_name(target)
        self._meridians = prime_meridian(source), prime_meridian(target)
        try:
            with _offline():
                self._transformer = Transformer.from_crs(source, target, always_xy=True)
        except ProjError:
            raise DataError(
                f"PROJ has no way from {' to '.join(self.names)}; --crs gives the field another "
                "system"
            ) from None

    def __call__(self, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        lat, lon = np.asarray(lat, np.float64), np.asarray(lon, np.float64)
        with _offline(), np.errstate(invalid="ignore"):
            x, y = self._transformer.transform(nearest_turn(lon - self._meridians[0], 0), lat)
            moved = np.isfinite(x) & np.isfinite(y)
            x = nearest_turn(x + self._meridians[1], lon)
        return np.where(moved, y, lat), np.where(moved, x, lon)

    def metres(self, lat: Floats, lon: Floats) -> float:
        """The farthest that any of these points is moved."""
        return metres_apart(lat, lon, *self(lat, lon))

    @property
    def is_known(self) -> bool:
        """False if PROJ knows nothing of how the two differ, and so leaves all points in place."""
        return "ballpark" not in self._transformer.description.lower()


def datum_shift(source: CRS | None, target: CRS | None) -> DatumShift | None:
    """The shift between two datums; None if they are one, or either is none.

    If PROJ knows no shift between them, that is None too, with a warning.
    """
    if source is None or target is None or source.equals(target, ignore_axis_order=True):
        return None
    shift = DatumShift(source, target)
    if shift.is_known:
        return shift
    # A bare ellipsoid is taken for the datum of the other system, if that has the same one.
    are_named = not any(UNNAMED.match(horizontal(datum).name) for datum in (source, target))
    is_doubtful = are_named or abs(_major_axis(source) - _major_axis(target)) > 1
    if is_doubtful and not (_is_centred(source) and _is_centred(target)):
        warn(
            f"PROJ knows no shift from {' to '.join(shift.names)}, so they are taken for one "
            "datum, and places may be some hundred metres off; an EPSG code names a datum in full"
        )
    return None


def metres_apart(lat: Floats, lon: Floats, other_lat: Floats, other_lon: Floats) -> float:
    """The greatest distance between places and their near counterparts."""
    with np.errstate(invalid="ignore"):
        east = nearest_turn(other_lon - lon, 0) * np.cos(np.radians(lat))
        arcs = np.hypot(other_lat - lat, east)
    return float(arcs[np.isfinite(arcs)].max(initial=0)) * _METRES_PER_DEGREE


def is_wgs84(datum: CRS) -> bool:
    """Whether a datum is WGS 84 itself."""
    return datum.equals(WGS84, ignore_axis_order=True)


def metres_from_wgs84(datum: CRS, lat: Floats, lon: Floats) -> float:
    """How far a datum is from WGS 84 at these places, as far as PROJ knows."""
    try:
        return DatumShift(datum, WGS84).metres(lat, lon)
    except DataError:  # it is another planet's
        return 0.0


def from_greenwich(datum: CRS) -> CRS:
    """A datum as a system whose longitudes count from Greenwich, as ours all do."""
    own = horizontal(datum).datum
    if not prime_meridian(datum) or own is None:
        return datum
    # The register calls the two "Name (Paris)" and "Name".
    name = re.sub(r" \(\w+\)$", "", own.name)
    return GeographicCRS(name, CustomDatum(name, horizontal(datum).ellipsoid))


def datum_name(datum: CRS) -> str:
    """What a datum is called in a message."""
    crs = horizontal(datum)
    if UNNAMED.match(crs.name):
        return f"an unnamed datum of radius {_major_axis(crs):.0f} m"
    return crs.name


def _name(crs: CRS) -> str:
    """The name of a CRS's datum."""
    return crs.datum.name if crs.datum else "unknown"


def _is_centred(datum: CRS) -> bool:
    return any(abs(_major_axis(datum) - axis) < 5 for axis in _CENTRED_AXES)


def _major_axis(crs: CRS) -> float:
    ellipsoid = horizontal(crs).ellipsoid
    assert ellipsoid is not None
    return ellipsoid.semi_major_metre


@contextmanager
def _offline() -> Iterator[None]:
    """Keep PROJ from fetching grids of shifts, which conda's installation lets it do."""
    if not network.is_network_enabled():
        yield
        return
    network.set_network_enabled(False)
    try:
        yield
    finally:
        network.set_network_enabled(True)
