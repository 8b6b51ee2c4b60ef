"""Which derivatives are asked for, and their names and units."""

import re
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

from gridspline_cli.engine.arrays import Nu
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.units import split_since
from gridspline_cli.planning.query import Query

#: The key of a coordinate for each differentiation, sorted: ``("x", "x", "y")``.
Derivative = tuple[str, ...]
#: The value itself is the derivative along nothing.
VALUE: Derivative = ()
#: No derivative, but it travels with them: the share of each new cell that has a value.
COVER: Derivative = ("cover/",)
#: Nor is this: the value with its holes filled, on the way to a stage that needs it both ways.
FILLED: Derivative = ("filled/",)


def named_derivatives(query: Query) -> list[Derivative]:
    """The derivatives that --derivative names."""
    lookup = query.lookup
    named = [tuple(sorted(map(lookup.require, words))) for words in query.options.derivatives]
    if idle := {key for derivative in named for key in derivative} - set(query.coordinates):
        raise CallError(
            f"a derivative along {listing(map(lookup.name_of, sorted(idle)))} needs that axis to "
            "be interpolated; give a coordinate for it"
        )
    return named


def derivatives_along(keys: Sequence[str], query: Query) -> list[Derivative]:
    """The value, then each derivative that is asked of a variable that has these coordinates."""
    own = {query.leaders.get(key, key): key for key in keys}
    named = (tuple(sorted(own.get(key, key) for key in d)) for d in named_derivatives(query))
    wanted = [VALUE, *(d for d in named if set(d) <= set(keys))]
    # Between labels there is no slope.
    numeric = [key for key in keys if query.coordinates[key].labels is None]
    for order, is_asked in ((1, query.options.gradient), (2, query.options.hessian)):
        if is_asked:
            wanted += (tuple(sorted(d)) for d in combinations_with_replacement(numeric, order))
    for derivative in wanted:
        _check_order(derivative, keys, query)
    return list(dict.fromkeys(wanted))


def _check_order(derivative: Derivative, keys: Sequence[str], query: Query) -> None:
    """Refuse what would need the second derivatives of a grid's map, or of its levels."""
    names = listing(map(query.lookup.name_of, derivative))
    if len(derivative) > 1 and not set(derivative).isdisjoint(query.true):
        raise CallError(
            f"the derivative along {names} is of order {len(derivative)}, but along true "
            "coordinates there are only first derivatives; use --gradient"
        )
    if len(derivative) > 1 and query.vertical in keys and set(derivative) != {query.vertical}:
        name = query.lookup.name_of(str(query.vertical))
        raise CallError(
            f"the derivative along {names} is of order {len(derivative)}, but at constant {name} "
            "there are only first derivatives; use --gradient"
        )


def derivative_name(name: str, axes: Sequence[str], nu: Nu) -> str:
    """The name of a derivative, or of the variable itself.

    >>> derivative_name("T", ["x", "y", "z"], (2, 1, 0))
    'd3T_dx2_dy'
    """
    if not any(nu):
        return name
    parts = [f"d{axis}{_above_one(k)}" for axis, k in zip(axes, nu, strict=True) if k]
    return "_".join([f"d{_above_one(sum(nu))}{name}", *parts])


def derivative_attributes(
    name: str, attrs: dict[str, Any], coordinates: Sequence[Coordinate], nu: Nu
) -> dict[str, Any]:
    """A derivative's description and units, given the variable's attributes."""
    pairs = [(c, k) for c, k in zip(coordinates, nu, strict=True) if k]
    along = ", ".join(c.name for c, k in pairs for _ in range(k))
    described: dict[str, Any] = {
        key: attrs[key] for key in ("coordinates", "grid_mapping") if key in attrs
    }
    described["long_name"] = f"derivative of {attrs.get('long_name', name)} along {along}"
    own = split_since(str(attrs.get("units", "")))[0]
    factors = [f"({own})" if "/" in own else own] if own not in ("", "1") else []
    for c, k in pairs:
        if (unit := split_since(c.units)[0]) not in ("", "1"):
            factors.append(f"{unit}-{k}" if re.fullmatch(r"[A-Za-z_]+", unit) else f"({unit})-{k}")
    if factors or own:
        described["units"] = " ".join(factors) or own
    return described


def _above_one(order: int) -> str:
    return str(order) if order > 1 else ""
