"""What a command prints: reports on stdout, and notes and errors on stderr.

Either stream may be closed, full, or in a code page that lacks a character. The first part of this
module makes them safe to use all the same.
"""

import errno
import io
import json
import logging
import os
import stat
import sys
import textwrap
import threading
import warnings
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, TextIO

import click

from gridspline_cli.errors import GridsplineError
from gridspline_cli.files.formats.text_encoding import printable
from gridspline_cli.files.outputs.destination import Destination


def prepare_streams() -> None:
    """Make the streams of this process safe to use, and their failures alike on all systems."""
    # A closed stream must be held open, or the next file that is opened would take its number
    # and receive what libraries print. Read-only, so that writing to a closed stdout fails and is
    # not silently lost.
    if sys.stdin is None:
        sys.stdin = _null_stream(0, os.O_RDONLY, "r")
    if sys.stdout is None:
        sys.stdout = _null_stream(1, os.O_RDONLY, "w")
    if sys.stderr is None:
        sys.stderr = _null_stream(2, os.O_WRONLY, "w")
    if _is_pipe(sys.stdout):
        pipe = io.BufferedWriter(_PipeWriter(sys.stdout.fileno()))
        sys.stdout = io.TextIOWrapper(pipe, sys.stdout.encoding)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def abandon_stream(stream: TextIO) -> None:
    """Send the rest of a failed stream nowhere, so that it does not fail again at exit."""
    _point_at_null(stream.fileno(), os.O_WRONLY)


def flush_output() -> None:
    """Empty the buffers before exit, where Python would report a failure with a trace."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            abandon_stream(stream)


class _PipeWriter(io.RawIOBase):
    """Raises `BrokenPipeError` when the reader has gone, which Windows reports as ``EINVAL``.

    Only here is it known that the error came from the pipe, and not from reading an input.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def fileno(self) -> int:
        return self._descriptor

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        try:
            return os.write(self._descriptor, data)
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from error
            raise


def _is_pipe(stream: TextIO) -> bool:
    try:
        return stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode)
    except OSError:  # a stream in memory
        return False


def _null_stream(descriptor: int, flags: int, mode: str) -> Any:
    _point_at_null(descriptor, flags)
    return os.fdopen(descriptor, mode, encoding="utf-8", closefd=False)


def _point_at_null(descriptor: int, flags: int) -> None:
    if (null := os.open(os.devnull, flags)) != descriptor:
        os.dup2(null, descriptor)
        os.close(null)
    os.set_inheritable(descriptor, True)


# --- What a command says on stderr: its notes, warnings and errors, and nothing of its libraries.

#: Set to 1, this shows the trace of an unexpected error, and the warnings of libraries.
_TRACE_VARIABLE = "GRIDSPLINE_TRACEBACK"


def reason_of(error: Exception) -> str:
    """An error in one line."""
    if isinstance(error, GridsplineError):
        return str(error)
    if isinstance(error, OSError):
        return (f"{error.filename}: " if error.filename else "") + str(error.strerror or error)
    if isinstance(error, MemoryError):
        return "out of memory; lower --memory, or ask for less"
    reason = textwrap.shorten(f"{type(error).__name__}: {error}", 300, placeholder=" ...")
    return (
        f"unexpected {reason.removesuffix(':')}. This may be a fault in gridspline; "
        f"set {_TRACE_VARIABLE}=1 and run it again to see where it arose"
    )


def shows_traces() -> bool:
    """Whether the user has asked for the trace of an unexpected error."""
    return os.environ.get(_TRACE_VARIABLE, "") not in ("", "0")


def say(line: str) -> None:
    """Print a line on stderr. If that is closed or full, the work goes on without it."""
    try:
        click.echo(printable(line), err=True)
    except OSError:
        abandon_stream(sys.stderr)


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


#: What each note begins with: the name of the input, if several are taken one by one.
SUBJECT = ContextVar("subject", default="")


class _NotePrinter(logging.Handler):
    """Prints each note once, however many files or batches give it."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        kind = "warning" if record.levelno >= logging.WARNING else "note"
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            say(f"{kind}: {SUBJECT.get()}{message}")


# --- Reports for people to read.


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented rows whose cells line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def show(facts: Any, lines: list[str], as_json: bool, destination: Destination | None) -> None:
    """Print or save a report: its `facts` as JSON, or else its `lines`."""
    as_json = as_json or (destination is not None and destination.format == ".json")
    show_text(json.dumps(facts, indent=2) if as_json else "\n".join(lines), destination)


def show_text(text: str, destination: Destination | None) -> None:
    """Save a text, or print it if there is no `destination`."""
    text = printable(text)
    if destination is not None:
        with destination.writing() as path:
            path.write_text(text + "\n", encoding="utf-8")
        return
    try:
        click.echo(text)
    except BrokenPipeError:  # the reader has gone, but a picture may still be wanted
        abandon_stream(sys.stdout)
