"""Which variables points apply to, and what to tell the user about the points."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, listing
from gridspline_cli.fields.cf.variable_roles import is_numeric
from gridspline_cli.fields.notes import note, warn
from gridspline_cli.fields.queries.query import Query
from gridspline_cli.fields.variables.selection import keys_of

#: The first points are enough to show that two columns are swapped.
_SAMPLE = 10_000


def variables_for(query: Query) -> list[str]:
    """Those asked for or, by default, all that have every coordinate of the points."""
    names, variables = query.grid.names, query.grid.dataset.variables
    keys = {name: keys_of(query, variables[name]) for name in names.data}
    if names.asked:
        for name in names.asked:
            is_apart = not keys[name] and query.replaced_dims.isdisjoint(variables[name].dims)
            if is_apart or name in names.coordinate_names.values():
                raise CallError(
                    f"{name} is not a field along {query.listing}; leave it out of --var"
                )
        return names.asked
    usable, skipped = [], dict[str, list[str]]()
    for name in names.data:
        if lacking := [c.name for key, c in query.coordinates.items() if key not in keys[name]]:
            skipped.setdefault(f"no axis {' or '.join(lacking)}", []).append(name)
        elif not is_numeric(variables[name]):
            skipped.setdefault("not numbers", []).append(name)
        else:
            usable.append(name)
    if not usable:
        raise CallError(
            f"no variable has all of the axes {query.listing}; "
            f"choose with --var from {listing(names.data)}"
        )
    for reason, group in skipped.items():
        note(f"skipped {listing(group, 40)}: {reason}")
    return usable


def tell_carried(query: Query, carried: Sequence[str], unused_columns: Sequence[str]) -> None:
    """Say which axes are carried, and warn if one of them is half of a horizontal place."""
    if not carried:
        return
    names, sizes = query.grid.names, query.grid.dataset.sizes
    counts = (f"{names.name_of(dim)} ({sizes[dim]:,})" for dim in carried)
    note(f"interpolating along {query.listing}, at every {listing(counts)}")
    given = set(names.horizontal) & set(query.dims)
    if len(given) == 1 and len(names.horizontal) == 2 and unused_columns:
        warn(f"the points have only one horizontal axis; unused: {listing(unused_columns)}")


def suggest_swap(query: Query, numbers: Mapping[str, Array]) -> None:
    """Warn if points are outside, and would not be with two of their coordinates swapped."""
    horizontal = query.true or [dim for dim in query.dims if dim in query.grid.names.horizontal]
    pair = horizontal or list(numbers)
    if len(pair) != 2:
        return
    a, b = (query.coordinates[key] for key in pair)
    if a.time_units or b.time_units or a.labels or b.labels or query.vertical in pair:
        return
    x, y = (numbers[key][:_SAMPLE] for key in pair)
    outside = np.count_nonzero(a.is_outside(x) | b.is_outside(y))
    # A stray point or two is no sign, even if the others fit either way.
    if 10 * outside > len(x) and not (a.is_outside(y) | b.is_outside(x)).any():
        warn(f"the points would all be inside with {a.name} and {b.name} swapped; are they?")
