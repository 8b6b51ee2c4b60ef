"""Which derivatives are asked for, and their names and units."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

from gridspline_cli.engine.arrays import Nu
from gridspline_cli.errors import CallError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.options import Options


def named_derivatives(names: AxisLookup, options: Options) -> list[Counter[str]]:
    """The order along each axis, for each derivative that names its axes."""
    given = options.derivative or ()
    wanted = []
    for item in [given] if isinstance(given, str) else given:
        words = item.split(",") if isinstance(item, str) else item
        if not words:
            raise CallError("a derivative needs an axis, as in --derivative x or --derivative x,y")
        wanted.append(Counter(names.require(word.strip()) for word in words))
    return wanted


def orders_of(dims: Sequence[str], named: list[Counter[str]], options: Options) -> list[Nu]:
    """The value, then each derivative that a variable with these interpolated axes has."""
    wanted = [orders for orders in named if set(orders) <= set(dims)]
    for total, asked in ((1, options.gradient), (2, options.hessian)):
        if asked:
            wanted += map(Counter, combinations_with_replacement(dims, total))
    return list(
        dict.fromkeys(tuple(orders[dim] for dim in dims) for orders in [Counter(), *wanted])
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
    own = str(attrs.get("units", "")).partition(" since ")[0].strip()
    factors = [f"({own})" if "/" in own else own] if own not in ("", "1") else []
    for c, k in pairs:
        if (unit := c.units.partition(" since ")[0].strip()) not in ("", "1"):
            factors.append(f"{unit}-{k}" if re.fullmatch(r"[A-Za-z_]+", unit) else f"({unit})-{k}")
    if factors or own:
        described["units"] = " ".join(factors) or own
    return described


def _above_one(order: int) -> str:
    return str(order) if order > 1 else ""
