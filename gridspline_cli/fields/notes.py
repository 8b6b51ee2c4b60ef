"""What the user is told beside the results, through the logger ``gridspline_cli``."""

import logging
from collections.abc import Mapping

from gridspline_cli.engine.recipe import Tally

_LOGGER = logging.getLogger("gridspline_cli")
_COUNTED = {
    "outside": "outside the grid",
    "narrowed": "narrowed beside missing values",
    "partial": "from part of their cell",
    "clipped": "clipped",
    "missing": "missing in all",
}


def note(message: str) -> None:
    """Say what was assumed or done."""
    _LOGGER.info(message)


def warn(message: str) -> None:
    """Say that a result may not be what was meant. Python shows this unasked."""
    _LOGGER.warning(message)


def report(tallies: Mapping[str, Tally]) -> None:
    """Say, for each variable, how many results were not plain sums."""
    for name, tally in tallies.items():
        counts = [f"{tally[key]:,} {text}" for key, text in _COUNTED.items() if tally[key]]
        if counts and tally["results"]:
            note(f"{name}: of {tally['results']:,} results, {', '.join(counts)}")
        if tally["negative"] and not tally["negative nodes"]:
            warn(
                f"{name}: {tally['negative']:,} results are negative, though no node that was read "
                "is; --clip 0/ or --clip cell prevents that"
            )
