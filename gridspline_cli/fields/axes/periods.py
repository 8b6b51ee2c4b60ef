"""Closing an axis by its period: a circle of longitude, a year, or what ``--periodic`` says."""

from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np

from gridspline_cli.engine.axis import Axis
from gridspline_cli.errors import CallError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.from_variable import stored_rounding
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.fields.cf import longitudes
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import DAY

#: Cells that differ by less than this share count as even, so that nodes x step can be the period.
#: It admits coordinates that were rounded to a few decimals.
_NEARLY_EVEN = 0.025


class Periodic(Enum):
    """What is asked of an axis, when it is not given a period of its own."""

    #: Nothing: it is periodic if it is a longitude that goes all round.
    UNSTATED = auto()
    NO = auto()
    #: Periodic, with the period that its nodes suggest.
    YES = auto()


def closed(c: Coordinate, asked: Periodic | Any) -> Coordinate:
    """The coordinate with its period, if it has one. `asked` may be the period, as it was typed.

    Nodes that lie a period or more beyond the first are left out, and noted for checking.
    """
    is_circle = c.is_angle and longitudes.is_full_circle(c.nodes())
    if asked is Periodic.NO or (asked is Periodic.UNSTATED and not is_circle):
        return c
    period, is_yearly = _period(c, asked, is_circle)
    axis, c = c.axis, replace(c, is_angle=c.is_angle and period == longitudes.TURN)
    if c.stored_nodes is None and abs(period / (axis.size * axis.step) - 1) < 1e-15:
        return replace(c, axis=Axis.even(c.name, axis.start, axis.step, axis.size, period))
    nodes = c.nodes()
    rounding = stored_rounding(nodes.astype(c.dtype) if c.dtype.kind == "f" else nodes)
    axis = Axis.through(c.name, nodes, period, rounding)

    def copies(*beyond: int) -> tuple[tuple[int, int], ...]:
        return tuple((int(c.order[k % axis.size]), int(c.order[k])) for k in beyond)

    # Many nodes past a given period suggest a wrong one. One, or a halo of longitudes, is a seam.
    if len(nodes) > axis.size + 1 and period != longitudes.TURN:
        c = replace(c, period_repeats=copies(axis.size + 1, len(nodes) - 1))
    elif len(nodes) > axis.size:
        c = replace(c, seam_copies=copies(axis.size))
    kept = slice(axis.size)
    return replace(c, axis=axis, order=c.order[kept], stored_nodes=nodes[kept], is_yearly=is_yearly)


def _period(c: Coordinate, asked: Periodic | Any, is_circle: bool) -> tuple[float, bool]:
    """The period of an axis that has one, and whether it is the calendar's year."""
    if not isinstance(asked, Periodic):
        period = CoordinateReader(c).length(f"the period of {c.name}", asked)
        if period <= 0:
            raise CallError(f"the period of {c.name} is {asked}; it must be positive")
        return period, False
    if is_circle:
        return longitudes.TURN, False
    if c.time_units and (year := _year(c.axis, c.time_units)):
        return year, True
    axis = c.axis
    if axis.knots is not None and np.abs(np.diff(axis.knots) / axis.step - 1).max() > _NEARLY_EVEN:
        raise CallError(f"{c.name} is uneven; give its period: --periodic {c.name}=PERIOD")
    return axis.size * axis.step, False


def _year(axis: Axis, time_units: TimeUnits) -> float | None:
    """The period of a time axis that covers one year, or None."""
    if axis.size < 2:
        return None
    year, span = time_units.year_from(axis.start), axis.size * axis.step
    # An even axis of 365 or 366 days stays even, whichever year it is dated in.
    if axis.knots is None and abs(span - year) <= 1.01 * DAY / time_units.tick:
        return span
    is_closed = abs(axis.stop - axis.start - year) < 0.01 * axis.step
    return year if is_closed or abs(span - year) < axis.step / 2 else None
