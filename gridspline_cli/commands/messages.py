"""What a command says on stderr: its notes, warnings and errors, and nothing of its libraries."""

import logging
import os
import sys
import threading
import warnings

import click

from gridspline_cli.commands import streams
from gridspline_cli.files.formats.file_names import printable


def say(line: str) -> None:
    """Print a line on stderr. If that is closed or full, the work goes on without it."""
    try:
        click.echo(printable(line), err=True)
    except OSError:
        streams.abandon_stream(sys.stderr)


def show_notes(quiet: bool) -> None:
    """Print the package's notes and warnings until the running command ends, unless `quiet`."""
    logger, handler = logging.getLogger("gridspline_cli"), _NotePrinter()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.ERROR if quiet else logging.INFO)
    context = click.get_current_context()
    context.call_on_close(lambda: logger.removeHandler(handler))
    context.call_on_close(lambda: logger.setLevel(level))


def silence_libraries() -> None:
    """Hide the warnings and logs of other packages, in every thread and in worker processes.

    They speak of code that the user did not write. What bears on a result is said in our notes.
    """
    # Filters would not do, as libraries put their own in front of ours.
    warnings.showwarning = lambda *_, **__: None
    os.environ.setdefault("PYTHONWARNINGS", "ignore")
    logging.getLogger().addHandler(logging.NullHandler())
    # Nobody waits for these: errors in destructors, and in the background threads of libraries.
    sys.unraisablehook = lambda _: None
    threading.excepthook = lambda _: None


class _NotePrinter(logging.Handler):
    """Prints each note once, however many files or batches give it."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        kind = "warning" if record.levelno >= logging.WARNING else "note"
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            say(f"{kind}: {message}")
