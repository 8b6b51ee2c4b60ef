"""Counting what happened to a variable's results, and telling the user.

The engine fills in what it sees of a `Tally`, such as the results that were narrowed or clipped.
This module adds the rest, and words it all.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.errors import counted, listing
from gridspline_cli.notes import note, warn
from gridspline_cli.planning.checks import sentinel_in

#: With more different counts than this, the variables are summed up in one line.
_MOST_LINES = 4
#: An undershoot smaller than this share of the largest result is not worth a warning.
_NOTABLE = 1e-3
_AMOUNTS = re.compile(
    r"precip|rain|snow|humid|mixing.ratio|concentration|fraction|salinity|speed|thickness|"
    r"chlorophyll|density|runoff"
)


def node_tally(block: Array) -> Tally:
    """What a block's nodes show: whether any is negative or zero, and any undeclared fill value."""
    if not block.size:
        return Tally()
    least, greatest = _extremes(block)
    sentinel = sentinel_in(block, least, greatest)
    return Tally(
        negative_nodes=int(least < 0),
        zero_nodes=int(least == 0),
        sentinels=frozenset([] if sentinel is None else [f"{sentinel:.6g}"]),
    )


def warn_of_sentinel(block: Array, whose: str) -> None:
    """Warn at once of an undeclared fill value in a block that no tally counts."""
    if block.size and (sentinel := sentinel_in(block, *_extremes(block))) is not None:
        _warn_of_sentinel(whose, f"{sentinel:.6g}")


def undershoot_tally(values: Array, tally: Tally, description: str) -> Tally:
    """Whether results are negative where that matters.

    It does if no node is negative, and the variable is an amount: its `description` says so, or its
    nodes rest on zero. The ripples beside a small step do not matter.
    """
    if not tally.negative or tally.negative_nodes:
        return Tally()
    if not (tally.zero_nodes or _AMOUNTS.search(description.lower())):
        return Tally()
    return Tally(undershoot=int(np.nanmin(values) < -_NOTABLE * np.nanmax(values)))


def passed_on(tally: Tally, before: int, after: int) -> Tally:
    """The tally of a step's `before` results, as seen by a later step that makes `after` of them.

    A point that is outside is so at every level and time, so those counts scale exactly.
    """
    outside = tally.outside * after // max(before, 1)
    passed = replace(tally, results=0, missing=0, negative=0, outside=outside)
    if after == before:
        return passed
    return replace(passed, narrowed=0, partial=0, clipped=0) + Tally(
        earlier_narrowed=tally.narrowed,
        earlier_partial=tally.partial,
        earlier_clipped=tally.clipped,
    )


def report(tallies: Mapping[str, Tally]) -> None:
    """Say how many results were not plain sums. Variables with equal counts share a line."""
    lines: dict[str, list[str]] = {}
    for name, tally in tallies.items():
        if text := _counts(tally):
            lines.setdefault(text, []).append(name)
    if len(lines) > _MOST_LINES:
        names = [name for group in lines.values() for name in group]
        total = sum((tallies[name] for name in names), Tally())
        note(f"{listing(names, 6)}: together, {_counts(total)}")
    else:
        for text, names in lines.items():
            note(f"{listing(names, 6)}: {'each, ' if len(names) > 1 else ''}{text}")
    if any(tally.filled and tally.outside and tally.missing for tally in tallies.values()):
        note("places outside the grid, or where it has no cells, are filled under --outside clamp")
    if names := [n for n, t in tallies.items() if 1 < t.results == t.missing <= t.outside]:
        warn(
            f"{listing(names, 6)}: every result is outside the grid, and so is missing; "
            "`gridspline info` shows what the field covers"
        )
    _warn_of_undershoots(tallies)
    for value in sorted({value for tally in tallies.values() for value in tally.sentinels}):
        _warn_of_sentinel(listing([n for n in tallies if value in tallies[n].sentinels]), value)
    if names := [name for name, tally in tallies.items() if tally.past_bounds]:
        warn(f"{listing(names, 6)}: some old cells lie beyond --clip, so totals may have changed")
    if names := [name for name, tally in tallies.items() if tally.wide]:
        warn(
            f"{listing(names, 6)}: some results lie in a gap between levels, where a wide stencil "
            "magnifies noise more than 10 times; the default scheme steps down there"
        )


def _extremes(block: Array) -> tuple[float, float]:
    least = block.min()
    if np.isnan(least):  # the slower reductions that skip NaN are for the blocks that have some
        return np.fmin.reduce(block, axis=None), np.fmax.reduce(block, axis=None)
    return least, block.max()


def _warn_of_sentinel(whose: str, value: str) -> None:
    warn(
        f"{whose}: the value {value} lies far from all others, and was used as data; "
        f"if it marks a missing value, give --fill {value}"
    )


def _counts(tally: Tally) -> str:
    along = f" (along {' and '.join(sorted(tally.outside_along))})" if tally.outside_along else ""
    kinds = [  # the count of results, that of an earlier step's values, and their wording
        (tally.outside, 0, f"outside the grid{along}"),
        (tally.crossed, 0, "on a level that the column crosses more than once"),
        (tally.narrowed, tally.earlier_narrowed, "narrowed beside missing values"),
        (tally.partial, tally.earlier_partial, "from part of their cell"),
        (tally.filled, 0, "filled from the nearest valid nodes"),
        (tally.clipped, tally.earlier_clipped, "clipped"),
        (tally.missing, 0, "missing in all"),
    ]
    counts = [f"{count:,} {text}" for count, _, text in kinds if count]
    counts += [
        f"{counted(count, 'intermediate value')} {text}" for _, count, text in kinds if count
    ]
    return f"of {counted(tally.results, 'result')}, {', '.join(counts)}" if counts else ""


def _warn_of_undershoots(tallies: Mapping[str, Tally]) -> None:
    names = [n for n, tally in tallies.items() if tally.undershoot and not tally.negative_nodes]
    if names:
        count = sum(tallies[name].negative for name in names)
        warn(
            f"{listing(names, 6)}: {counted(count, 'result')} {'is' if count == 1 else 'are'} "
            "negative, though no node that was read is; "
            f"--clip {','.join(f'{name}=0/' for name in names[:6])} prevents that"
        )
