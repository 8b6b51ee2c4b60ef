"""The surface that a curvilinear grid lies on, and how the grid joins up with itself.

`Space` holds all the arithmetic in which the sphere and the plane differ. `directions_of` finds,
for each of the indices j and i, a `Direction`: whether it is periodic, which stored lines are only
a *halo* (copies of others), and whether an end is open, a *cap* (a ring of nodes round a pole) or a
*fold* (a row that meets itself run backward, as in the north of a tripolar ocean grid).

All is found from the places of the nodes. Each test asks most lines of nodes to agree, not all,
since models put what they like on land.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.axis import Axis

# --- The plane and the sphere, both as surfaces in three dimensions.
#
# A *place* is a vector `[3, ...]`: a unit vector on the sphere, which has no date line and no pole,
# or (first, second, 0) in a plane.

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


def places_of(first: Array, second: Array, on_sphere: bool) -> Floats:
    """Degrees (lat, lon) as unit vectors, or a plane's coordinates, along a new first axis of 3."""
    places = np.zeros((3, *first.shape))
    if on_sphere:
        lat, lon = (np.radians(x, dtype=np.float64) for x in (first, second))
        radius = np.cos(lat)
        places[0], places[1] = radius * np.cos(lon), radius * np.sin(lon)
        places[2] = np.sin(lat)
    else:
        places[0], places[1] = first, second
    return places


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
        return places_of(first, second, self.on_sphere)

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
        slack[0], slack[1] = 1, cos_lat
        largest, decade = self._largest_arcs
        slack = self._slack(largest * slack, decade * slack, widths[0]) + 16 * _EPS
        return Probes(np.array([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]), frames, slack)

    @cached_property
    def _largest_arcs(self) -> tuple[Floats, Floats]:
        """In radians, as `[2, 1]`: `largest`, and the power of ten below it.

        Rounding is judged by those, since a longitude may be given in another convention.
        """
        largest = np.maximum(self.largest, 1)[:, None]
        return np.radians(largest), np.radians(10 ** np.floor(np.log10(largest)))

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


# --- Seams, halos, folds and caps.

#: The fraction of the lines of nodes that must show a trait.
_MOST = 0.6
#: Two nodes are copies if they are closer than this part of a cell.
_SAME = 0.05
#: Models repeat up to three lines at each side of a seam, or beyond a fold.
_MOST_REPEATS = 6
#: A ring or a fold needs this many nodes to be told from chance.
_SHORTEST_RING = 5
#: How far in cells the mirror image of a row may lie from where the grid's lines point.
_MIRROR_FIT = 0.3
#: Nodes that vote on where a fold's mirror stands.
_VOTERS = 16
#: The two sides of a fold do not meet exactly, so each answers for this much more of a cell.
_FOLD_OVERLAP = 0.25


@dataclass(frozen=True)
class End:
    """What lies beyond the outer line of nodes at one end of a direction."""

    kind: Literal["open", "fold", "cap"] = "open"
    #: The distance in cells from that line to the fold, or to the centre of the cap.
    gap: float = 0.0

    @property
    def reach(self) -> float:
        """How far beyond the line the grid answers, in cells."""
        return 0.0 if self.kind == "open" else self.gap + _FOLD_OVERLAP


@dataclass(frozen=True)
class Direction:
    """One index of the grid: which stored lines are its nodes, and what happens at its ends."""

    kept: range
    periodic: bool = False
    ends: tuple[End, End] = (End(), End())

    def axis(self, name: str) -> Axis:
        """The engine's axis, whose coordinate is the stored index."""
        size = len(self.kept)
        axis = Axis.even(name, float(self.kept.start), 1.0, size, size if self.periodic else None)
        low, high = (end.reach for end in self.ends)
        return axis.bounded("missing", axis.start - low, axis.stop + high) if low or high else axis

    @property
    def lead(self) -> int:
        """The number of `lines` before the first node."""
        return int(self.ends[0].gap > 0)

    @property
    def lines(self) -> Floats:
        """The positions of the cells' sides: the nodes, and a line that closes a seam or gap."""
        first, last = self.kept[0], self.kept[-1]
        before, after = self.ends[0].gap, 1 if self.periodic else self.ends[1].gap
        return np.unique(np.r_[first - before, first : last + 1, last + after].astype(np.float64))


def directions_of(places: Floats, space: Space) -> tuple[Direction, Direction]:
    """The directions j and i of nodes `[3, j, i]`, which are NaN where they have no place."""
    placed = ~np.isnan(places[0])
    found = [Direction(_occupied(placed.any(axis=1 - k))) for k in (0, 1)]

    def along(k: int) -> Floats:
        j, i = (slice(direction.kept.start, direction.kept.stop) for direction in found)
        return np.moveaxis(places[:, j, i], k + 1, 1)

    for k in (0, 1):
        found[k] = _with_seam(found[k], along(k))
    for k in (0, 1):
        if space.on_sphere and found[1 - k].periodic and not found[k].periodic:
            (low, before), (high, after) = _end_of(along(k)[:, ::-1]), _end_of(along(k))
            kept = found[k].kept
            found[k] = replace(found[k], kept=kept[before : len(kept) - after], ends=(low, high))
    return found[0], found[1]


def closed(places: Floats, directions: tuple[Direction, Direction]) -> Floats:
    """The corners `[3, j, i]` of all cells: one on each of the directions' `lines`."""
    sizes = [len(direction.lines) for direction in directions]
    j, i = (slice(direction.kept.start, direction.kept.stop) for direction in directions)
    nodes = places[:, j, i]
    if list(nodes.shape[1:]) == sizes:
        return np.ascontiguousarray(nodes)
    corners = np.full((3, *sizes), np.nan)
    j, i = (slice(d.lead, d.lead + len(d.kept)) for d in directions)
    corners[:, j, i] = nodes
    for k, direction in enumerate(directions):
        lines = np.moveaxis(corners, k + 1, 0)
        if direction.periodic:
            lines[-1] = lines[0]
        for end, inward in zip(direction.ends, (lines, lines[::-1]), strict=True):
            if end.gap:
                inward[0] = inward[1] + end.gap * (inward[1] - inward[2])
    return corners


def _occupied(lines: Mask) -> range:
    """All but the outer lines in which no node has a place."""
    used = np.flatnonzero(lines)
    return range(int(used[0]), int(used[-1]) + 1)


def _mostly(values: Floats, limit: float) -> bool:
    """Whether most of the values that are known lie below a limit."""
    known = values[np.isfinite(values)]
    return bool(known.size and np.mean(known < limit) >= _MOST)


def _last_steps(nodes: Floats) -> Floats:
    """The last step of each line of `nodes[3, along, across]`, or NaN if it is irregular."""
    last, before = nodes[:, -1] - nodes[:, -2], nodes[:, -2] - nodes[:, -3]
    # With this bound a ring of five nodes still counts.
    return np.where(lengths(last - before) > 1.2 * lengths(last), np.nan, last)


def _with_seam(direction: Direction, nodes: Floats) -> Direction:
    """The direction, periodic and without its halo if `nodes[3, along, across]` form rings."""
    size = nodes.shape[1]
    if size < _SHORTEST_RING:
        return direction
    first, last = -_last_steps(nodes[:, ::-1]), _last_steps(nodes)
    width = (lengths(first) + lengths(last)) / 2
    for repeats in range(1, min(_MOST_REPEATS, size - _SHORTEST_RING + 1) + 1):
        if _mostly(lengths(nodes[:, -repeats:] - nodes[:, :repeats]) / width, _SAME):
            start = repeats // 2
            return Direction(direction.kept[start : start + size - repeats], periodic=True)
    # With no repeat, the step across the seam must be like those beside it. One line short of a
    # ring, it is twice as long.
    seam = nodes[:, 0] - nodes[:, -1]
    misfit = np.abs(lengths(seam) / width - 1)
    misfit[(width > 0) & ((dot(seam, first) <= 0) | (dot(seam, last) <= 0))] = 1
    return replace(direction, periodic=_mostly(misfit, 0.5))


def _end_of(rings: Floats) -> tuple[End, int]:
    """What follows the last of `rings[3, ring, node]`, and how many of them are a mirrored halo."""
    count = rings.shape[1]
    top, step = rings[:, -1], rings[:, -1] - rings[:, -2]
    known = ~np.isnan(step[0])
    if known.sum() < _SHORTEST_RING:
        return End(), 0
    # Where the lines that cross the rings come closest to meeting in one point.
    spread, closing = (x[:, known] - x[:, known].mean(axis=1, keepdims=True) for x in (top, step))
    gap = float(-dot(spread, closing).sum() / dot(closing, closing).sum())
    if -_SAME < gap < 1 + _SAME and _mostly(
        lengths(spread + gap * closing) / lengths(step[:, known]), _SAME / 5
    ):
        return (End("cap", gap) if gap > 1e-3 else End()), 0
    # A fold on a row has the last ring mirror an even number of rings back; one between rows, odd.
    for back in range(min(_MOST_REPEATS, count - 2) + 1):
        if _mirrors(top, rings[:, -1 - back], lengths(step), _SAME):
            return End("fold", back % 2 / 2), (back + 1) // 2
    if _mirrors(top + step, top, lengths(step), _MIRROR_FIT):
        return End("fold", 0.5), 0
    return End(), 0


def _mirrors(ring: Floats, other: Floats, widths: Floats, limit: float) -> bool:
    """Whether `ring[3, node]` is `other` run backward, to within `limit` times the `widths`."""
    size = ring.shape[1]
    known = np.flatnonzero(~np.isnan(ring[0]))
    sums = []
    for node in known[:: max(len(known) // _VOTERS, 1)]:
        distances = np.nan_to_num(lengths(other - ring[:, node, None]), nan=np.inf)
        distances[node] = np.inf
        sums.append((node + distances.argmin()) % size)
    mirrored = other[:, (np.bincount(sums).argmax() - np.arange(size)) % size]
    return _mostly(lengths(ring - mirrored) / widths, limit)
