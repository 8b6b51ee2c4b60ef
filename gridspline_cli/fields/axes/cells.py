"""The cells of one axis: from the bounds that a file stores, or else midway between its nodes."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.overlaps.along_axis import AxisCells
from gridspline_cli.errors import DataError, counted
from gridspline_cli.fields.axes.coordinate import Coordinate, coordinate_numbers, stored_rounding
from gridspline_cli.fields.cf.attributes import linked
from gridspline_cli.fields.cf.coordinates import HORIZONTAL, TURN, nearest_turn
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.time_bounds import periods_of_climatology
from gridspline_cli.fields.cf.units import DAY, conversion_factor, same_units, split_since
from gridspline_cli.notes import note, warn

#: Bounds join if they do so within this part of a cell, as those typed with a few decimals do.
_JOINED = 1e-3
#: The outer cell ends at a pole that is under this many steps from its node, as a Gaussian grid's
#: does. At one whole step, the row of the pole has been left out.
_NEAR_POLE = 0.99


def midway_edges(nodes: Array, kind: str | None, period: float | None = None) -> Floats:
    """The n + 1 edges around n >= 2 nodes, midway between them. Latitudes stop at the poles."""
    x = nodes.astype(np.float64)
    before, after = 2 * x[0] - x[1], 2 * x[-1] - x[-2]
    if period:
        before, after = x[-1] - period, x[0] + period
    x = np.concatenate([[before], x, [after]])
    edges = (x[:-1] + x[1:]) / 2
    return np.clip(edges, -90, 90) if kind in ("lat", "rlat") else edges


def between_edges(edges: Floats) -> Floats:
    """The bounds `[cell, 2]` of the cells between consecutive edges."""
    return np.column_stack([edges[:-1], edges[1:]])


def midway_bounds(c: Coordinate, nodes: Array, period: float | None = None) -> Floats:
    """The bounds around two or more nodes on the axis `c`, which reach any pole that is near."""
    x = nodes.astype(np.float64)
    is_latitude = _is_latitude(c, x)
    edges = midway_edges(np.unwrap(x, period=TURN) if c.is_angle else x, None, period)
    for end, inner in ((0, 1), (-1, -2)) if is_latitude else ():
        pole = np.copysign(90, x[end] - x[inner])
        if abs(pole - x[end]) < _NEAR_POLE * abs(x[end] - x[inner]):
            edges[end] = pole
    return between_edges(edges)


def stored_bounds(
    dataset: xr.Dataset, coordinate: xr.Variable, links: Sequence[str] = ("bounds", "edges")
) -> xr.Variable | None:
    """What a 1-D coordinate's `bounds`, Ferret's `edges` or other `links` name, as `[cell, 2]`."""
    for name in linked(coordinate, links):
        if (found := dataset.variables.get(name)) is None or not found.ndim:
            continue
        if found.shape == (coordinate.size + 1,) and coordinate.ndim:
            return found[
                xr.Variable(("cell", "side"), np.arange(coordinate.size)[:, None] + [0, 1])
            ]
        # Joining files in xarray repeats the bounds at every time.
        *repeated, side = [d for d in found.dims if d not in coordinate.dims] or [None]
        if found.sizes.get(side) == 2 and set(coordinate.dims) <= set(found.dims):
            found = found.isel(dict.fromkeys(repeated, 0)).transpose(..., side)
            return found if coordinate.ndim else found.set_dims(["cell", side])
    return None


def holding_bounds(c: Coordinate, nodes: Array, bounds: Array, whose: str) -> Floats | None:
    """Stored bounds, each pair ascending, once they are known to hold their nodes.

    Bounds with no width mark instants and not cells, and give None.
    """
    x, found = nodes.astype(np.float64)[:, None], np.sort(bounds.astype(np.float64), axis=1)
    if (found[:, 0] == found[:, 1]).all():
        return None
    slack = np.maximum(_JOINED * np.diff(found), stored_rounding(nodes)[:, None])

    def hold(pairs: Floats) -> Array:
        return (pairs[:, :1] - slack <= x) & (x <= pairs[:, 1:] + slack)

    if c.is_angle:  # at the seam a pair may be 359.5 and 0.5
        turned = np.sort(nearest_turn(found, x), axis=1)
        is_plain = hold(found) & ((np.diff(found) <= TURN / 2) | (len(x) == 1))
        found = np.where(is_plain, found, turned)
        slack = np.maximum(_JOINED * np.diff(found), stored_rounding(nodes)[:, None])
    if not (held := hold(found)[:, 0]).all():
        node, low, high = c.texts(np.append(x[held.argmin()], found[held.argmin()]))
        raise DataError(
            f"the bounds of {whose} do not hold their nodes: {node} has the cell from {low} to "
            f"{high}. Correct them, or remove them to put the edges midway"
        )
    return found.clip(-90, 90) if _is_latitude(c, x) else found


def axis_cells(dataset: xr.Dataset, c: Coordinate, periods: str | None = None) -> AxisCells:
    """The cells of a field's axis. A gap between two is a cell that is missing.

    `periods` names another coordinate along a time axis, if that has the bounds.
    """
    nodes, order, period = c.nodes()[: c.axis.size], np.asarray(c.order), c.axis.period
    if c.kind in ("lat", "rlat") and c.units and same_units(c.units, "rad"):
        raise DataError(f"{c.name} is in radians, but areas need degrees; --coord can give those")
    rounding = float(stored_rounding(nodes.astype(c.dtype if c.dtype.kind == "f" else float)).max())
    bounds = None
    stored = _periods_as_bounds(dataset, c, periods) if periods else _own_bounds(dataset, c)
    if stored is not None:
        bounds = holding_bounds(c, nodes, stored[order], c.name)
        rounding = max(rounding, float(stored_rounding(stored.ravel()).max()))
    if bounds is None:
        if len(nodes) < 2:
            raise DataError(
                f"{c.name} has one node and no bounds, so its cell has no known size; give it "
                "bounds, or choose a method that samples"
            )
        _tell_of_midway_edges(dataset, c, nodes)
        bounds = midway_bounds(c, nodes, period)
    if not (has_width := bounds[:, 1] > bounds[:, 0]).all():  # as a forecast's first sum has none
        note(f"{counted(int((~has_width).sum()), 'cell')} of {c.name} with no width: left out")
        bounds, order = bounds[has_width], order[has_width]
    edges, index = _joined(c, bounds, rounding)
    return AxisCells(
        edges,
        np.where(index < 0, -1, order[index]),
        turn=period or (TURN if c.is_angle else None),
        is_periodic=bool(period),
        is_latitude=_is_latitude(c, nodes),
        slack=min(rounding, _JOINED * float(np.diff(edges).min())),
    )


def bounds_in_stored_order(dataset: xr.Dataset, c: Coordinate) -> Floats:
    """The cells of a field's axis as `[stored index, 2]`, in the axis' own direction."""
    cells, bounds = axis_cells(dataset, c), np.full((dataset.sizes[c.dim], 2), np.nan)
    is_cell = cells.stored >= 0
    bounds[cells.stored[is_cell]] = between_edges(cells.edges)[is_cell, :: c.direction]
    for first, copy in c.seam_copies:
        bounds[copy] = bounds[first]
    if c.is_angle and c.name in dataset.variables:
        middles = bounds.mean(axis=1)
        nodes = coordinate_numbers(dataset.variables[c.name], None)[0]
        bounds += TURN * np.round((nodes - middles) / TURN)[:, None]
    return bounds


def _tell_of_midway_edges(dataset: xr.Dataset, c: Coordinate, nodes: Floats) -> None:
    """Say that edges are supposed, where the true ones are likely to differ.

    A time's stamp is as often at the start or the end of its period, and an uneven axis' node is
    seldom midway between its edges. Gaussian latitudes are near enough.
    """
    days = np.diff(nodes) * (c.time_units.tick / DAY if c.time_units else 0)
    named = linked(dataset.variables[c.name], ["bounds"]) if c.name in dataset.variables else []
    is_doubtful = c.kind == "time" or (c.axis.knots is not None and c.kind not in HORIZONTAL)
    if is_doubtful and named and named[0] not in dataset.variables:
        warn(
            f"{c.name} names the bounds {named[0]}, which are lacking, so its edges lie midway; "
            "give a file or a Dataset that has them"
        )
    elif ((days >= 28) & (days <= 31)).all():
        warn(
            f"{c.name} is monthly but has no bounds, so edges lie midway between its stamps, and "
            "not at the ends of the calendar's months; `cdo settbounds,month` adds those"
        )
    elif c.kind == "time":
        note(f"{c.name} has no bounds: each value is taken to be centred on its time")


def _is_latitude(c: Coordinate, nodes: Floats) -> bool:
    return c.kind in ("lat", "rlat") and c.stored_nodes is not None and np.abs(nodes).max() < 90.001


def _own_bounds(dataset: xr.Dataset, c: Coordinate) -> Array | None:
    """The stored bounds of an axis, as numbers in its units."""
    coordinate = dataset.variables.get(c.name)
    if coordinate is None:
        return None
    if (variable := stored_bounds(dataset, coordinate)) is None:
        return _climatology_bounds(dataset, c, coordinate)
    numbers, units = coordinate_numbers(variable, c.time_units)
    if c.date_code and c.time_units:
        return c.date_code.numbers(numbers.ravel(), c.time_units).reshape(numbers.shape)
    if variable.dtype.kind == "m":
        return numbers * (conversion_factor(units, c.units) or 1)
    return numbers


def _climatology_bounds(
    dataset: xr.Dataset, c: Coordinate, coordinate: xr.Variable
) -> Floats | None:
    """The cells of a climatology's axis, if its nodes are parts of a year."""
    variable = stored_bounds(dataset, coordinate, ["climatology"])
    if variable is None or not c.time_units or c.date_code:
        return None
    nodes, bounds = (coordinate_numbers(v, c.time_units)[0] * 1.0 for v in (coordinate, variable))
    days = np.sort(nodes) * c.time_units.tick / DAY
    if (np.diff(days) < 0.99).any() or np.ptp(days) > 366 or not np.isfinite(bounds).all():
        return None
    return periods_of_climatology(c.time_units, nodes, np.sort(bounds))


def _periods_as_bounds(dataset: xr.Dataset, c: Coordinate, periods: str) -> Floats:
    """The bounds of another coordinate along a time axis, moved to the axis' nodes and units."""
    other = dataset.variables[periods]
    time_units, stored = TimeUnits.of(other), stored_bounds(dataset, other)
    nodes, units = coordinate_numbers(other, time_units)
    factor = conversion_factor(*(split_since(text)[0] for text in (units, c.units)))
    if stored is None or other.ndim > 1 or factor is None:
        raise DataError(
            f"the periods in the bounds of {periods} are no one set of cells along {c.name}; "
            f"resample one run at a time, or sample with --method {c.name}=quintic"
        )
    own = np.full(len(nodes), np.nan)
    own[np.asarray(c.order)] = c.nodes()[: c.axis.size]
    return own[:, None] + (coordinate_numbers(stored, time_units)[0] - nodes[:, None]) * factor


def _joined(c: Coordinate, bounds: Floats, rounding: float) -> tuple[Floats, Array]:
    """The edges of ascending cells, and which cell each interval is, or -1 for a gap."""
    low, high = bounds.T
    following = np.append(low[1:], low[0] + c.axis.period if c.axis.period else high[-1])
    widths = high - low
    slack = np.maximum(_JOINED * np.minimum(widths, np.roll(widths, -1)), rounding)
    if (is_wrong := (following < high - slack) | (following <= low)).any():
        k = int(is_wrong.argmax())
        start, end, other = c.texts(np.array([low[k], high[k], following[k]]))
        raise DataError(
            f"the cells of {c.name} overlap: one runs from "
            f"{start} to {end}, and the next begins at {other}. Such values have no total along "
            f"{c.name}; --method {c.name}=quintic samples them"
        )
    has_gap = following > high + slack
    if c.seam_copies and has_gap[-1]:  # the cell at the seam is stored in two halves
        low, has_gap[-1] = np.append(high[-1] - following[-1] + low[0], low[1:]), False
        following[-1] = high[-1]
    if has_gap.any():
        note(f"the cells of {c.name} leave {counted(int(has_gap.sum()), 'gap')}, taken as missing")
    is_used = np.column_stack([np.ones(len(low), bool), has_gap])
    index = np.column_stack([np.arange(len(low)), np.full(len(low), -1)])[is_used]
    return np.append(np.column_stack([low, high])[is_used], following[-1]), index
