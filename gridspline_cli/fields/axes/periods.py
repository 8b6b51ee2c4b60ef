"""Values that stand for periods of time, and what to say if they are interpolated between those.

A spline takes each value for that of its node. That serves for means that are stamped at their
middles, and for totals that run from one start. It misleads if the stamp is at an end of the
period, or if the periods differ in length, as when a model empties its rain gauge every 6 hours.
"""

from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import listing
from gridspline_cli.fields.axes.coordinate import Coordinate, coordinate_numbers
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.units import DAY
from gridspline_cli.notes import warn

#: Periods count as unequal beyond this ratio, which months do not reach.
_UNEQUAL = 1.4


class _Doubt(NamedTuple):
    """What is wrong with interpolating some variables."""

    text: str
    #: Whether a time on a node misleads too, as 1 October does for the mean of September.
    on_nodes: bool = False


class PeriodWarnings:
    """Warns once of each variable whose periods make its values along an axis misleading."""

    def __init__(self, lookup: AxisLookup) -> None:
        self._lookup = lookup
        #: For each axis that has been queried, the variables that are yet to be warned of.
        self._pending: dict[str, dict[_Doubt, list[str]]] = {}

    def of_numbers(self, c: Coordinate, numbers: Array) -> None:
        """Warn, if any of these places along the axis calls for it."""
        if c.dim not in self._pending:
            self._pending[c.dim] = self._doubts(c)
        if not (pending := self._pending[c.dim]):
            return
        fractions = c.axis.locate(c.place(numbers))[1]
        is_between = ((fractions > 0) & (fractions < 1)).any()
        for doubt in [doubt for doubt in pending if is_between or doubt.on_nodes]:
            warn(f"the values of {listing(pending.pop(doubt))} {doubt.text}")

    def _doubts(self, c: Coordinate) -> dict[_Doubt, list[str]]:
        lookup = self._lookup
        users: dict[str, list[str]] = {}
        if c.stored_nodes is not None and not c.date_code and lookup.is_dated(c.dim):
            for name in lookup.data:
                stands_for_period = lookup.cell_method(name, c.dim) not in (None, "point")
                if stands_for_period and (owner := lookup.bounded_coordinate(name, c.dim)):
                    users.setdefault(owner, []).append(name)
        doubts: dict[_Doubt, list[str]] = {}
        for owner, names in users.items():
            if doubt := self._doubt(c, owner):
                doubts.setdefault(doubt, []).extend(names)
        return doubts

    def _doubt(self, c: Coordinate, owner: str) -> _Doubt | None:
        """What is wrong with the periods that are the bounds of the coordinate `owner`."""
        dataset = self._lookup.dataset
        variable, bounds = (dataset.variables[str(n)] for n in (owner, bounds_of(dataset, owner)))
        if bounds.shape != (variable.size, 2) or "climatology" in variable.attrs:
            return None
        time_units, order = TimeUnits.of(variable), np.asarray(c.order)
        nodes = coordinate_numbers(variable, time_units)[0][order]
        begins, ends = np.sort(coordinate_numbers(bounds, time_units)[0][order].astype(float)).T
        nodes, begins, ends = (x[ends > begins] for x in (nodes, begins, ends))
        if len(nodes) < 2 or not np.ptp(begins):
            return None
        lengths: Floats = ends - begins
        if lengths.max() > _UNEQUAL * lengths.min():
            return _Doubt(
                f"stand for periods of different lengths, so a result between two nodes of "
                f"{c.name} stands for no one period; ask for the nodes themselves"
            )
        for verb, edges in (("ends", ends), ("begins", begins)):
            if (np.abs(nodes - edges) < 0.01 * lengths).all():
                is_monthly = bool(time_units and lengths.min() * time_units.tick >= 28 * DAY)
                return _Doubt(
                    f"each stand for the period that {verb} at its {c.name}, and so do the "
                    f"results; for the period that holds a time, ask for the node where it {verb}",
                    on_nodes=is_monthly and verb == "ends",
                )
        return None
