"""Opening the many NetCDF files of a series on several cores.

The NetCDF library serves one thread at a time, and in a long series the headers take longer than
the values. So copies of this process each read a share of them, and send back the datasets, which
are small since their values stay in the files.

A copy only saves time. Whatever it fails to open is opened here, where the error is raised as it
would be without copies. Notes, too, come in the order of the files.
"""

import os
import pickle
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

import xarray as xr

from gridspline_cli.engine.threads import ranges, thread_count
from gridspline_cli.fields.notes import Note, tell, withheld_notes
from gridspline_cli.files.formats.netcdf_handles import LIBRARY_LOCK, shared_file
from gridspline_cli.files.formats.netcdf_reader import open_netcdf

#: A copy costs about as much as reading twenty small headers, so it needs more to pay.
_LEAST_FILES = 40
#: Receiving a dataset takes a thirtieth of the time of reading it, so more would mostly wait.
_MOST_PROCESSES = 16

_Open = Callable[[Path], xr.Dataset]
#: What a copy sends back: the files that it opened, each with the notes that it gave.
_Opened = dict[Path, tuple[xr.Dataset, list[Note]]]


def open_netcdf_series(
    paths: Sequence[Path], group: str | None, threads: int | None
) -> dict[Path, xr.Dataset]:
    """`open_netcdf` of each path, on up to `threads` cores (None: all)."""

    def open_one(path: Path) -> xr.Dataset:
        dataset = open_netcdf(path, group, threads)
        if len(paths) >= _LEAST_FILES:  # it could not stay open, and the next reuses its memory
            shared_file(path).close()
        return dataset

    processes = min(thread_count(threads), len(paths) // _LEAST_FILES, _MOST_PROCESSES)
    # Windows cannot fork, and macOS' own libraries may crash after it.
    if processes < 2 or sys.platform != "linux":
        return {path: open_one(path) for path in paths}
    own, *shares = (paths[rows] for rows in ranges(len(paths), -(-len(paths) // processes)))
    with ExitStack() as stack:
        pipes = [_started_copy(open_one, share, stack) for share in shares]
        datasets = {path: open_one(path) for path in own}
        for share, pipe in zip(shares, pipes, strict=True):
            opened = _received(pipe)
            for path in share:
                datasets[path], notes = opened.get(path) or (open_one(path), [])
                tell(notes)
    return datasets


def _started_copy(open_one: _Open, share: Sequence[Path], stack: ExitStack) -> IO[bytes] | None:
    """The pipe from a new copy, which ends with the `stack` at the latest; None if none starts."""
    try:
        reading, writing = os.pipe()
        pipe = stack.enter_context(os.fdopen(reading, "rb"))
        with os.fdopen(writing, "wb") as answer:
            with LIBRARY_LOCK:  # so that the copy does not find HDF5 in mid-call
                process = os.fork()
            if process == 0:
                try:
                    pipe.close()  # or it would wait for ever, should its parent be killed
                    pickle.dump(_opened(open_one, share), answer, pickle.HIGHEST_PROTOCOL)
                    answer.flush()
                finally:  # whatever happens, it must not go on with its parent's work
                    os._exit(0)
    except OSError:
        return None
    stack.callback(_end, process)
    return pipe


def _opened(open_one: _Open, share: Sequence[Path]) -> _Opened:
    """The files of a share, up to the first that fails."""
    opened = {}
    with suppress(Exception):
        for path in share:
            with withheld_notes() as notes:
                opened[path] = open_one(path), notes
    return opened


def _received(pipe: IO[bytes] | None) -> _Opened:
    """What a copy sent, or nothing if it did not start or did not live to the end."""
    try:
        return pickle.loads(pipe.read()) if pipe else {}
    except (EOFError, pickle.UnpicklingError):
        return {}


def _end(process: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):  # if SIGCHLD is ignored, it may be gone
        os.kill(process, signal.SIGKILL)
        os.waitpid(process, 0)
