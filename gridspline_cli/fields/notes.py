"""What the user is told beside the results, through the logger ``gridspline_cli``."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from gridspline_cli.keywords import worded

_LOGGER = logging.getLogger("gridspline_cli")

#: A note or a warning that is yet to be told: its level of logging, and its words.
Note = tuple[int, str]


def note(message: str) -> None:
    """Say what was assumed or done."""
    _LOGGER.info(worded(message))


def warn(message: str) -> None:
    """Say that a result may not be what was meant. Python shows this unasked."""
    _LOGGER.warning(worded(message))


@contextmanager
def withheld_notes() -> Iterator[list[Note]]:
    """Collect the notes and warnings of all threads, to `tell` them later or not at all."""
    notes: list[Note] = []

    def withhold(record: logging.LogRecord) -> bool:
        notes.append((record.levelno, record.getMessage()))
        return False

    _LOGGER.addFilter(withhold)
    try:
        yield notes
    finally:
        _LOGGER.removeFilter(withhold)


def tell(notes: Iterable[Note]) -> None:
    """Say what was withheld."""
    for level, message in notes:
        _LOGGER.log(level, message)
