"""A progress bar, for long work on a terminal."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: A shorter job ends before a bar could be read.
_DELAY_SECONDS = 2


@contextmanager
def progress(total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """A function that advances the bar. Like the notes, the bar is dropped by ``--quiet``."""
    shows_notes = logging.getLogger("gridspline_cli").isEnabledFor(logging.INFO)
    if not (shows_notes and sys.stderr.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, unit_scale=True, delay=_DELAY_SECONDS, leave=False) as bar:
        yield bar.update
