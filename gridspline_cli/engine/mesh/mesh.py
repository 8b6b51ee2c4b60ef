"""A curvilinear grid: a structured 2-D grid that is known by the true coordinates of its nodes.

The coordinates are themselves a field on the indices (j, i), and a point lies where their spline
equals it. `Mesh.locate` solves for that position, after which any field on the grid is summed as on
an even one. `Located` is the answer.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.choices import Outside
from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.mesh.cells import all_corners, judged_cells
from gridspline_cli.engine.mesh.inversion import BILINEAR, Inversion, Ladder
from gridspline_cli.engine.mesh.outline import Extent, Outline, plane_extent, sphere_extent
from gridspline_cli.engine.mesh.search import ALLOWANCE, BULGE, BoxTree
from gridspline_cli.engine.mesh.topology import Probes, lengths
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, Scheme

Schemes = tuple[Scheme, Scheme]

#: What the kernels save on one point, as measured with the default scheme.
_POINT_SECONDS = 2.5e-6


class Located(NamedTuple):
    """Points whose places on a 2-D grid are known. Each array has one entry a point."""

    #: By dimension, the position along the axis on which a field is summed; NaN where a point has
    #: no place, or its own coordinates are NaN.
    places: dict[str, Floats]
    #: The points that are off the grid or cannot be placed, even if "clamp" or "extrapolate" then
    #: gave them a position. A point whose own coordinates are NaN is not among them.
    outside: Mask
    #: How far the scheme stepped down, because the coordinates are not smooth there: 0 not at all,
    #: 1 to cubic, 2 to linear. A field must be summed likewise. None if the grid has no such cells.
    steps: Array | None
    #: The points' true coordinates: latitude and longitude, or a plane's two.
    true: tuple[Floats, Floats]


class Mesh:
    """Turns true coordinates into index positions, by inverting the spline of the grid's own.

    `first` and `second` are `[j, i]`, in their stored type: latitude and longitude in degrees, or
    a plane's two coordinates. NaN marks a node with no place. `names` are for messages,
    and `dims` name the two axes, by which `Located.places` is keyed.

    The grid is judged once (`cells`, `topology`): its fill values, how it joins up, and which cells
    are usable. A point's cell is then searched for (`search`), and its position found by Newton's
    method (`inversion`) with the very weights that the field will be summed with.
    That is what keeps the scheme's full order.

    `axes` have the stored index as their coordinate, and `kept` lists the stored indices of their
    nodes, which leaves out halos, and outer lines in which no node has a place. `placed` marks the
    stored nodes that have one.

    >>> j, i = np.mgrid[:4, :5]
    >>> sheared = Mesh(i + j / 2, 2.0 * j, False, ("x", "y"))
    >>> sheared.locate(np.array([2.0]), np.array([3.0]), (LINEAR, LINEAR), "missing", 1).places
    {'j': array([1.5]), 'i': array([1.25])}
    """

    def __init__(
        self,
        first: Array,
        second: Array,
        on_sphere: bool,
        names: tuple[str, str],
        dims: tuple[str, str] = ("j", "i"),
    ):
        self.on_sphere, self.dims = on_sphere, dims
        with np.errstate(all="ignore"):
            self._cells, self.placed = judged_cells(first, second, on_sphere, " and ".join(names))
        along_j, along_i = self._cells.directions
        self.axes = along_j.axis(dims[0]), along_i.axis(dims[1])
        self.kept = along_j.kept, along_i.kept
        self.has_fold = any(end.kind == "fold" for end in along_j.ends + along_i.ends)
        self._widths = self._cells.usual_widths()
        self._ladders: dict[Schemes, Ladder] = {}
        self._outlines: dict[Ladder, Outline] = {}
        self._compiled: dict[Ladder, Inversion] = {}
        self._tangents: dict[Ladder, Callable[..., int]] = {}
        #: The least and the greatest position along j and i that `_settle` leaves as it is.
        self._least, self._most = np.array([axis.domain for axis in self.axes]).T[..., None]

    def __getstate__(self) -> dict[str, Any]:
        """All but what is built on need, which is larger than the rest."""
        by_ladder = "_ladders", "_outlines", "_compiled", "_tangents"
        state: dict[str, Any] = self.__dict__ | {name: {} for name in by_ladder}
        state.pop("_tree", None)
        return state

    @cached_property
    def extent(self) -> Extent:
        """The least and greatest of each coordinate. Longitudes run east, by 360 at most."""
        if not self.on_sphere:
            return plane_extent(self._cells)
        poles = np.array([-90.0, 90.0]), np.zeros(2)
        return sphere_extent(
            self._cells, lambda: ~self.locate(*poles, (LINEAR, LINEAR), "missing", 1).outside
        )

    def breaks(self) -> Mask:
        """For each square of stored nodes, whether all four have places but make no cell."""
        breaks = all_corners(self.placed)
        j, i = (np.arange(kept.start, kept.stop - 1) for kept in self.kept)
        inside, cells = np.zeros_like(breaks), self._cells
        inside[np.ix_(j, i)] = ~cells.usable[np.ix_(*cells.at([j, i]))]  # type: ignore[arg-type]
        return breaks & inside

    def locate(
        self, first: Floats, second: Floats, schemes: Schemes, outside: Outside, threads: int
    ) -> Located:
        """The positions of points that are given by their true coordinates.

        A point in no usable cell has none, unless `outside` is "clamp", which gives the nearest
        on their edge, or "extrapolate", which solves on the line beyond the outer nodes.
        """
        first, second = np.asarray(first, np.float64), np.asarray(second, np.float64)
        ladder = self._ladder(schemes)
        inversion = self._inversion(len(first), ladder)
        positions, steps = np.full((2, len(first)), np.nan), np.zeros(len(first), np.uint8)
        lost = ~(np.isnan(first) | np.isnan(second))

        def work(rows: Indices) -> None:
            probes = self._probes(first[rows], second[rows])
            found, taken = inversion.invert(probes)
            lost[rows] = missed = self._settle(found, probes, ladder)
            if outside in ("clamp", "extrapolate") and missed.any():
                beyond = probes.chosen(missed)
                found[:, missed], taken[missed] = self._from_outline(inversion, beyond, outside)
            positions[0][rows], positions[1][rows] = found
            steps[rows] = ladder.same_as[taken]

        valid = np.isfinite(first) & np.isfinite(second)
        if self.on_sphere:
            valid &= np.abs(first) <= 90
        _in_batches(work, valid, threads, inversion.batch)
        steps[np.isnan(positions[0])] = 0
        return Located(dict(zip(self.dims, positions, strict=True)), lost, steps, (first, second))

    def at_positions(self, j: Floats, i: Floats, schemes: Schemes, threads: int) -> Located:
        """The forward map: the true coordinates of points that are given by position.

        Beyond the outer nodes it continues as a line. In an unusable cell there is no place.
        """
        ladder, cells = self._ladder(schemes), self._cells
        positions = np.array([j, i], np.float64)
        coordinates, steps = np.full_like(positions, np.nan), np.zeros(len(j), np.uint8)

        def work(rows: Indices) -> None:
            at = positions[:, rows]
            taken = ladder.steps[cells.at(at)]
            places = ladder.evaluate(at, taken)[0]
            # A point on a side belongs to the cells on both hands, and a node needs no cell.
            below = np.ceil(at) - 1
            placed = (at == below + 1).all(axis=0)
            for corner in (at, below, [at[0], below[1]], [below[0], at[1]]):
                placed |= cells.usable[cells.at(np.asarray(corner))]
            places[:, ~placed] = np.nan
            coordinates[:, rows] = cells.space.coordinates(places)
            steps[rows] = ladder.same_as[taken]

        _in_batches(work, np.isfinite(positions[0]) & np.isfinite(positions[1]), threads)
        nowhere = np.isnan(coordinates[0])
        beyond = self.axes[0].is_outside(positions[0]) | self.axes[1].is_outside(positions[1])
        lost = (nowhere | beyond) & ~np.isnan(positions).any(axis=0)
        positions[:, nowhere], steps[nowhere] = np.nan, 0
        by_dim = dict(zip(self.dims, positions, strict=True))
        return Located(by_dim, lost, steps, (coordinates[0], coordinates[1]))

    def tangents(self, points: Located, schemes: Schemes, threads: int) -> Floats:
        """The map's derivatives, as `[first or second, j or i, point]`.

        On the sphere they are degrees of arc northward and eastward. They are NaN where a field's
        own derivative would be taken across an unusable cell.
        """
        ladder, cells = self._ladder(schemes), self._cells
        positions, steps = np.array([points.places[dim] for dim in self.dims]), points.steps
        assert steps is not None
        out = np.full((2, *positions.shape), np.nan)
        if kernel := self._tangent_kernel(len(steps), ladder):
            arrays = *positions, *points.true, steps, points.outside, out
            spans = ranges(len(steps), Inversion.batch)
            batches = [[x[..., rows] for x in arrays] for rows in spans]
            if not any(in_threads(lambda batch: kernel(*batch), batches, threads)):
                return out  # it has left no point to NumPy

        def work(rows: Indices) -> None:
            place, *slopes = ladder.evaluate(positions[:, rows], steps[rows])
            first, second = (x[rows] for x in points.true)
            if (moved := points.outside[rows]).any():
                first, second = np.where(moved, cells.space.coordinates(place), (first, second))
            probes = self._probes(first, second)
            scale = np.degrees(1 / lengths(place)) if self.on_sphere else np.ones(len(rows))
            scale[~cells.usable[cells.at(positions[:, rows])]] = np.nan
            for k, slope in enumerate(slopes):
                out[:, k, rows] = probes.in_frame(slope) * scale

        _in_batches(work, ~np.isnan(positions[0]) & np.isnan(out[0, 0]), threads)
        return out

    @cached_property
    def _tree(self) -> BoxTree:
        with np.errstate(all="ignore"):
            return BoxTree(self._cells)

    def _ladder(self, schemes: Schemes) -> Ladder:
        key = schemes[0], schemes[1]
        if key not in self._ladders:
            self._ladders[key] = Ladder(self._cells, self.axes, key)
        return self._ladders[key]

    def _inversion(self, count: int, ladder: Ladder) -> Inversion:
        """The inversion that is quickest for so many points: compiled, or in NumPy."""

        def load() -> Inversion:
            if ladder not in self._compiled:
                from gridspline_cli.engine.kernels.mesh import CompiledInversion

                self._compiled[ladder] = CompiledInversion(ladder, self._tree)
            return self._compiled[ladder]

        key = "mesh", *[(basis.width, basis.degree) for basis in ladder.bases[0]]
        return handover.load(key, count * _POINT_SECONDS, load) or Inversion(ladder, self._tree)

    def _tangent_kernel(self, count: int, ladder: Ladder) -> Callable[..., int] | None:
        """The compiled twin of `tangents`, if it pays for so many points."""

        def load() -> Callable[..., int]:
            if ladder not in self._tangents:
                from gridspline_cli.engine.kernels.mesh import tangent_kernel

                self._tangents[ladder] = tangent_kernel(ladder)
            return self._tangents[ladder]

        return handover.load("tangents", count * _POINT_SECONDS, load)

    def _probes(self, first: Floats, second: Floats) -> Probes:
        return self._cells.space.probes(self._cells.beside_caps(first), second, self._widths)

    def _settle(self, positions: Floats, probes: Probes, ladder: Ladder) -> Mask:
        """Bring positions into the axes' domains, in place, and say which were too far out."""
        is_inside = (positions >= self._least) & (positions <= self._most)
        if np.count_nonzero(is_inside) == is_inside.size:
            return np.zeros(positions.shape[1], bool)
        excess = np.zeros(positions.shape[1])
        for x, axis in zip(positions, self.axes, strict=True):
            if axis.period:
                x -= axis.period * np.floor((x - axis.start) / axis.period)
            else:
                np.maximum(excess, np.maximum(axis.domain[0] - x, x - axis.domain[1]), out=excess)
                np.clip(x, *axis.domain, out=x)
        # The edge is known no better than its nodes are.
        allowance = ALLOWANCE + (probes.slack / np.array(self._widths)[:, None]).max(axis=0)
        missed = np.isnan(positions[0]) | np.isnan(positions[1]) | (excess > allowance)
        if not ladder.is_curved and (near := missed & (excess > 0) & (excess < BULGE)).any():
            # Straight sides cut off points on a curved edge, such as a grid's last parallel.
            curved, probes = self._ladder((CUBIC, CUBIC)), probes.chosen(near)
            found = Inversion(curved, self._tree).invert(probes)[0]
            missed[near] = self._settle(found, probes, curved)
        np.copyto(positions, np.nan, where=missed)
        return missed

    def _from_outline(
        self, inversion: Inversion, probes: Probes, outside: Outside
    ) -> tuple[Floats, Array]:
        """The positions and steps that "clamp" or "extrapolate" gives to points outside."""
        ladder = inversion.ladder
        if ladder not in self._outlines:
            self._outlines[ladder] = Outline(ladder)
        positions, steps = self._outlines[ladder].nearest(probes.places)
        if outside == "extrapolate":
            positions = inversion.descend(probes, positions, steps, BILINEAR)
            beyond = self.axes[0].is_outside(positions[0]) | self.axes[1].is_outside(positions[1])
            positions[:, ~beyond] = np.nan
        return positions, np.minimum(steps, BILINEAR)


def _in_batches(
    work: Callable[[Indices], None], chosen: Mask, threads: int, size: int = Inversion.batch
) -> None:
    """Call `work` on the rows of the chosen points. NaN is an ordinary result within it."""

    def run(batch: slice) -> None:
        if (rows := batch.start + chosen[batch].nonzero()[0]).size:
            with np.errstate(all="ignore"):
                work(rows)

    in_threads(run, ranges(len(chosen), size), threads)
