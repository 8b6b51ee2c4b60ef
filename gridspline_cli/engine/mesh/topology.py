"""How a grid joins up with itself: periodic seams, halos, folds and polar caps.

All is found from the places of the nodes. Each test asks most lines of nodes to agree, not all,
since models put what they like on land.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridspline_cli.engine.arrays import Floats, Mask
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.mesh.space import Space, dot, lengths

#: The share of the lines of nodes that must show a trait.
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
