"""Counting what happened to a variable's results, and telling the user.

A tally counts by name. The engine counts results that were "narrowed", "partial", "clipped",
"crossed", "wide", "missing" or "negative". This module adds the rest, and words them all.
"""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.errors import counted, listing
from gridspline_cli.notes import note, warn
from gridspline_cli.planning.checks import sentinel_in

_WORDING = {
    "outside": "outside the grid",
    "crossed": "on a level that the column crosses more than once",
    "narrowed": "narrowed beside missing values",
    "partial": "from part of their cell",
    "clipped": "clipped",
    "missing": "missing in all",
}
#: What the first of two steps counts, where the second gives another number of results.
_EARLIER = ("narrowed", "partial", "clipped")
_OUTSIDE_ALONG, _SENTINEL = "outside along ", "sentinel "
#: With more different counts than this, the variables are summed up in one line.
_MOST_LINES = 4
#: An undershoot smaller than this share of the largest result is not worth a warning.
_NOTABLE = 1e-3
_AMOUNTS = re.compile(
    r"precip|rain|snow|humid|mixing.ratio|concentration|fraction|salinity|speed|thickness|"
    r"chlorophyll|density|runoff"
)


def outside_tally(total: int, by_name: Mapping[str, int]) -> Tally:
    """The tally of results that are outside: how many in all, and along each coordinate."""
    return +Counter({"outside": total} | {_OUTSIDE_ALONG + n: c for n, c in by_name.items()})


def node_tally(block: Array) -> Tally:
    """What a block's nodes show: whether any is negative or zero, and any undeclared fill value."""
    if not block.size:
        return Counter()
    least, greatest = _extremes(block)
    tally = Counter({"negative nodes": int(least < 0), "zero nodes": int(least == 0)})
    if (sentinel := sentinel_in(block, least, greatest)) is not None:
        tally[f"{_SENTINEL}{sentinel:.6g}"] = 1
    return +tally


def warn_of_sentinel(block: Array, whose: str) -> None:
    """Warn at once of an undeclared fill value in a block that no tally counts."""
    if block.size and (sentinel := sentinel_in(block, *_extremes(block))) is not None:
        _warn_of_sentinel(whose, f"{sentinel:.6g}")


def undershoot_tally(values: Array, tally: Tally, description: str) -> Tally:
    """Whether results are negative where that matters.

    It does if no node is negative, and the variable is an amount: its `description` says so, or its
    nodes rest on zero. The ripples beside a small step do not matter.
    """
    if not tally["negative"] or tally["negative nodes"]:
        return Counter()
    if not (tally["zero nodes"] or _AMOUNTS.search(description.lower())):
        return Counter()
    return Counter(undershoot=int(np.nanmin(values) < -_NOTABLE * np.nanmax(values)))


def passed_on(tally: Tally, before: int, after: int) -> Tally:
    """The tally of a step's `before` results, as seen by a later step that makes `after` of them.

    A point that is outside is so at every level and time, so those counts scale exactly.
    """
    passed: Tally = Counter()
    for key, count in tally.items():
        if key.startswith("outside"):
            passed[key] = count * after // max(before, 1)
        elif key in _EARLIER:
            passed[key if after == before else f"earlier {key}"] = count
        elif key not in ("results", "missing", "negative"):
            passed[key] = count
    return passed


def report(tallies: Mapping[str, Tally]) -> None:
    """Say how many results were not plain sums. Variables with equal counts share a line."""
    lines: dict[str, list[str]] = {}
    for name, tally in tallies.items():
        if text := _counts(tally):
            lines.setdefault(text, []).append(name)
    if len(lines) > _MOST_LINES:
        names = [name for group in lines.values() for name in group]
        note(f"{listing(names, 6)}: together, {_counts(sum(map(tallies.get, names), Counter()))}")  # type: ignore[arg-type]
    else:
        for text, names in lines.items():
            note(f"{listing(names, 6)}: {'each, ' if len(names) > 1 else ''}{text}")
    _warn_of_undershoots(tallies)
    for key in sorted({k for tally in tallies.values() for k in tally if k.startswith(_SENTINEL)}):
        names, value = (
            [n for n, tally in tallies.items() if tally[key]],
            key.removeprefix(_SENTINEL),
        )
        _warn_of_sentinel(listing(names), value)
    if names := [name for name, tally in tallies.items() if tally["wide"]]:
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
    wording = dict(_WORDING)
    if axes := [k.removeprefix(_OUTSIDE_ALONG) for k in tally if k.startswith(_OUTSIDE_ALONG)]:
        wording["outside"] += f" (along {' and '.join(sorted(axes))})"
    counts = [f"{tally[key]:,} {text}" for key, text in wording.items() if tally[key]]
    counts += [
        f"{counted(count, 'intermediate value')} {wording[key]}"
        for key in _EARLIER
        if (count := tally[f"earlier {key}"])
    ]
    return f"of {counted(tally['results'], 'result')}, {', '.join(counts)}" if counts else ""


def _warn_of_undershoots(tallies: Mapping[str, Tally]) -> None:
    names = [
        n for n, tally in tallies.items() if tally["undershoot"] and not tally["negative nodes"]
    ]
    if names:
        count = sum(tallies[name]["negative"] for name in names)
        warn(
            f"{listing(names, 6)}: {counted(count, 'result')} {'is' if count == 1 else 'are'} "
            "negative, though no node that was read is; --clip 0/ or --clip cell prevents that"
        )
