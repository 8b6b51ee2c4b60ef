"""Warnings about where points or targets lie. Each is given once, however many batches come."""

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.weights import Basis
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.query_warnings import warn_of_period_edges
from gridspline_cli.fields.cf.units import same_units
from gridspline_cli.fields.notes import warn

#: No pressure at the ground passes this many hPa.
_HIGHEST_HPA = 1100


class PlaceWarnings:
    """The warnings of one request."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._given: set[tuple[str, str]] = set()

    def of_numbers(self, c: Coordinate, numbers: Array) -> None:
        """Warn of times that fall between two averaging periods."""
        topic = ("edges", c.dim)
        if topic not in self._given and warn_of_period_edges(self._grid, c, numbers):
            self._given.add(topic)

    def of_wide_cells(self, c: Coordinate, basis: Basis, places: Floats) -> None:
        """Name the worst gap in an axis that some of these places lie in."""
        if ("wide", c.dim) in self._given:
            return
        cells, magnifications = basis.wide_cells(places)
        if not cells.size:
            return
        self._given.add(("wide", c.dim))
        worst = int(cells[magnifications.argmax()])
        first, last = c.texts(c.nodes()[[worst, (worst + 1) % c.axis.size]])
        others = f" (and {len(cells) - 1:,} more)" if len(cells) > 1 else ""
        warn(
            f"{c.name} has a gap from {first} to {last}{others}, where {basis.scheme.name} "
            f"magnifies noise {magnifications.max():,.0f} times; {_remedy(basis.guarded)}"
        )

    def of_pressures(self, c: Coordinate, numbers: Array) -> None:
        """Warn of pressures that were probably meant in hPa."""
        known = numbers[np.isfinite(numbers)]
        in_pascals = c.units and same_units(c.units, "Pa")
        if (
            in_pascals
            and known.size
            and known.max() <= _HIGHEST_HPA
            and ("hPa", c.dim) not in self._given
        ):
            self._given.add(("hPa", c.dim))
            warn(
                f"{c.name} is in Pa, so {known.max():g} is {known.max() / 100:g} hPa; "
                f"if {known.max():g} hPa was meant, write {known.max():g}hPa"
            )


def _remedy(is_guarded: bool) -> str:
    """What was done about a wide cell, or what the user can do."""
    if is_guarded:
        return "a lower order is used there"
    return "the default scheme would step down there, and --method linear never magnifies"
