"""The paper's *spline polynomials*: from a coordinate to a stencil's nodes and their weights.

`Basis` is a scheme on an axis, and `Basis.stencil` is the one question that the sums ask of it. It
evaluates the polynomials of `tables` at each point's fraction of its cell.
"""

from functools import cached_property

import numpy as np

from gridspline_cli.engine import tables
from gridspline_cli.engine.arrays import Floats, Indices, Mask
from gridspline_cli.engine.axis import Axis
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, NEAREST, Scheme

# --- Wide cells: where a spline on an uneven axis magnifies noise, and by how much.
#
# A spline takes its derivatives at a node from the nodes around it. If those lie close together and
# the cell is wide, their small differences are carried far: between two summers of daily values,
# a quintic multiplies noise by thousands. A cell's *magnification* is the largest sum of the
# magnitudes of its weights. It is 1 for a line, and under 2 inside an even axis.

#: A cell is wide if its magnification passes this. The levels of usual models stay under 5 with the
#: quintic (ERA5's 37: 3.6, HYCOM's 40: 4.2), and so does an even axis that lacks three steps.
MOST_MAGNIFICATION = 10.0
#: The fractions at which the weights are sampled. The sum is 1 at both nodes and has one broad
#: peak: in the middle, or nearer the side that has the close nodes. These find it within 1%.
SAMPLE_FRACTIONS = (0.3, 0.4, 0.5, 0.6, 0.7)


def magnifications(table: Floats) -> Floats:
    """The magnification of each cell of a table of the value (see `tables` for its layout)."""
    coefficients = table[:, :-2]
    powers = np.vander(np.subtract(SAMPLE_FRACTIONS, 0.5), coefficients.shape[1], increasing=True)
    return np.asarray(np.abs(powers @ coefficients).sum(axis=2).max(axis=1))


def stepped_down(scheme: Scheme) -> Scheme:
    """The scheme to try next in a cell that is wide under this one."""
    return CUBIC if scheme.q > CUBIC.q else LINEAR


# --- A scheme on an axis.

#: An uneven axis whose table would have more numbers than this (16 MB; 43,000 cells of a quintic)
#: builds only the cells in use, so that a few points on a long axis stay cheap.
_LARGEST_TABLE = 1 << 21


class Basis:
    """A scheme on an axis: for any point, which entries of the field to sum, with what weights.

    An *entry* is a position along the field's axis. A grid spline has one for each node. A Hermite
    spline has `entries` for each: the derivatives from 0 up. Edges, uneven cells,
    derivatives and Hermite data all become only other weights, so one sum serves for everything.

    A `guarded` basis steps down to cubic, and then to linear, inside each wide cell (see
    `wide_cells`). A point on a node keeps the scheme's own weights.
    """

    def __init__(self, axis: Axis, scheme: Scheme, entries: int = 1, guarded: bool = False) -> None:
        self.axis, self.scheme, self.entries, self.guarded = axis, scheme, entries, guarded
        self.nearest = scheme == NEAREST
        self.degree = max(scheme.n, 1)
        self.periodic = axis.period is not None
        self.q = scheme.q if entries == 1 else 2
        #: Entries in a stencil, and along the whole axis.
        self.width = (self.q if self.periodic else min(self.q, axis.size)) * entries
        self.length = axis.size * entries
        self._tables: dict[int, Floats] = {}
        self._narrowed: dict[Scheme, Basis] = {}

    def narrowed(self, scheme: Scheme) -> "Basis":
        """The basis of `scheme` on the same field, unless this one is no wider."""
        if self.scheme.q <= scheme.q:
            return self
        if scheme not in self._narrowed:
            self._narrowed[scheme] = Basis(self.axis, scheme, self.entries, self.guarded)
        return self._narrowed[scheme]

    @cached_property
    def linear(self) -> "Basis":
        """The basis that weighs the corners of the cell."""
        return self.narrowed(LINEAR)

    @cached_property
    def tabulated(self) -> bool:
        """Whether one table for the whole axis is small enough to build."""
        numbers = self.axis.cells * (self.degree + 3) * self.width
        return self.axis.knots is None or numbers <= _LARGEST_TABLE

    def table(self, order: int) -> Floats:
        """The weights of this derivative for the whole axis, laid out as `tables` describes.

        An uneven axis has a table for each cell. On an even one, cells differ only in their place
        within their stencil, which is off centre near the ends; there is a table for each place.
        """
        if order not in self._tables:
            cells = 1 if self.axis.knots is None else self.axis.cells
            self._tables[order] = self._table_of(np.arange(cells), order)
        return self._tables[order]

    def first(self, cell: Indices) -> Indices:
        """The first entry of each cell's stencil, not yet wrapped."""
        return tables.first_node(cell, self.q, self.axis.size, self.periodic) * self.entries

    def locate(self, x: Floats) -> tuple[Indices, Floats]:
        """The cell and fraction at which each point is evaluated."""
        return self.axis.locate(x, self.nearest)

    def on_node(self, x: Floats) -> Mask:
        """Which points take their value from one node."""
        fraction = self.locate(x)[1]
        return (fraction == 0) | (fraction == 1)

    def wide_cells(self, x: Floats) -> tuple[Indices, Floats]:
        """The wide cells that have any of these points strictly inside, and their magnifications.

        Both are those of the scheme itself, whether or not this basis is guarded.
        """
        if not self._may_be_wide or (self.tabulated and not self._has_wide_cell):
            return np.empty(0, np.int64), np.empty(0)
        cell, fraction = self.locate(x)
        cells = np.unique(cell[(fraction > 0) & (fraction < 1)])
        found = self._magnifications(cells)
        wide = found > MOST_MAGNIFICATION
        return cells[wide], found[wide]

    def stencil(self, x: Floats, order: int = 0, within: bool = False) -> tuple[Indices, Floats]:
        """`entries[point, width]`, and their `weights[point, width]` for this order of derivative.

        The weights are NaN for a point that has no answer. Past the end nodes they are those of the
        line through the last two. With `within`, a point there counts as on the end node.
        """
        cell, fraction = self.locate(x)
        if within:
            fraction = np.clip(fraction, 0, 1)
        first = self.first(cell)
        weights = self._weights(cell, first, fraction, order)
        entries = first[:, None] + np.arange(self.width)
        if (beyond := np.flatnonzero((fraction < 0) | (fraction > 1))).size:
            weights[beyond] = self._line(cell[beyond], first[beyond], fraction[beyond], order)
        if order and self.axis.size > 1:
            flat = (order > 1) & ((fraction < 0) | (fraction > 1))
            if self.axis.outside == "clamp":
                flat |= self.axis.is_outside(x)
            # Zero as f - f of the end node: zero weights would hide a missing value or coordinate.
            entries[flat, :2] = ((cell[flat] + (fraction[flat] > 0.5)) * self.entries)[:, None]
            weights[flat] = 1, -1, *[0] * (self.width - 2)
        weights[np.isnan(fraction)] = np.nan
        return (entries % self.length if self.periodic else entries), weights

    def _weights(self, cell: Indices, first: Indices, fraction: Floats, order: int) -> Floats:
        """Horner's rule on each point's table, or the exact row for a point on a node."""
        if self.axis.knots is None:
            table, row = self.table(order), cell - first // self.entries
        elif self.tabulated:
            table, row = self.table(order), cell
        else:
            used, row = np.unique(cell, return_inverse=True)
            table = self._table_of(used, order)
        t = (fraction - 0.5)[:, None]
        weights = table[:, self.degree].take(row, axis=0)
        with np.errstate(over="ignore", invalid="ignore"):  # far points are replaced by the line
            for power in reversed(range(self.degree)):
                weights *= t
                weights += table[:, power].take(row, axis=0)
        for end in (0, 1):
            on_node = fraction == end
            weights[on_node] = table[row[on_node], end - 2]
        return weights

    def _line(self, cell: Indices, first: Indices, fraction: Floats, order: int) -> Floats:
        """Past the end nodes: (1 - fraction) f(cell) + fraction f(cell + 1), or its slope."""
        weights = np.zeros((len(cell), self.width))
        right = 1 / self._widths(cell) if order else fraction
        point, left = np.arange(len(cell)), cell * self.entries - first
        weights[point, left] = (order == 0) - right
        weights[point, left + self.entries] = right
        return weights

    def _widths(self, cells: Indices) -> Floats:
        knots = self.axis.knots
        if knots is None:
            return np.full(len(cells), self.axis.step)
        return knots[cells + 1] - knots[cells]

    @property
    def _may_be_wide(self) -> bool:
        """Only a grid spline on an uneven axis takes derivatives from cells of other widths."""
        return self.axis.knots is not None and self.entries == 1 and self.degree > 1

    @cached_property
    def _has_wide_cell(self) -> bool:
        return bool((self._magnifications(np.arange(self.axis.cells)) > MOST_MAGNIFICATION).any())

    def _magnifications(self, cells: Indices) -> Floats:
        return magnifications(self._unguarded_table(cells, 0))

    def _table_of(self, cells: Indices, order: int) -> Floats:
        """The table of these cells, in which a guarded basis has stepped down."""
        table = self._unguarded_table(cells, order)
        if not (self.guarded and self._may_be_wide):
            return table
        found = self._magnifications(cells) if order else magnifications(table)
        wide = np.flatnonzero(found > MOST_MAGNIFICATION)
        if wide.size:
            narrower = self.narrowed(stepped_down(self.scheme))
            # The narrower stencil lies within this one; the nodes beside it get no weight.
            shift = narrower.first(cells[wide]) - self.first(cells[wide])
            columns = shift[:, None, None] + np.arange(narrower.width)
            powers = np.arange(narrower.degree + 1)[:, None]
            coefficients = narrower._table_of(cells[wide], order)[:, :-2]
            table[wide, :-2] = 0
            table[wide[:, None, None], powers, columns] = coefficients
            # A derivative above the narrower degree is NaN; a table says so in all its rows.
            table[np.isnan(table[:, :-2]).any(axis=(1, 2)), :-2] = np.nan
        return table

    def _unguarded_table(self, cells: Indices, order: int) -> Floats:
        axis, scheme, widths = self.axis, Scheme(self.degree, self.q), self._widths(cells)
        if axis.size == 1 and not self.periodic:
            table = np.zeros((1, self.degree + 3, self.width))
            table[0, [0, -2, -1], min(order, self.width - 1)] = 1 if order < self.width else np.nan
            return table
        if self.entries > 1:
            table = tables.hermite_table(self.degree, self.entries, widths, order)
        elif axis.knots is None:
            table = tables.even_table(scheme, self.width, order)
        else:
            table = tables.grid_table(scheme, axis.knots, axis.period, cells, order)
        if order > self.scheme.n:
            # Only a fallback gets here. A line says nothing of curvature; zero would be wrong.
            return np.full_like(table, np.nan)
        return table / widths[:, None, None] ** order
