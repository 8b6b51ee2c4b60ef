"""The standard streams, which may be closed, full, or in a code page that lacks a character."""

import errno
import io
import os
import stat
import sys
from typing import Any, TextIO


def prepare_streams() -> None:
    """Make the streams of this process safe to use, and their failures alike on all systems."""
    # A closed stream must be held open, or the next file that is opened would take its number
    # and receive what libraries print. Writing to a closed stdout is to fail, as results are lost.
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
