"""Noticing that an input has changed while it was being read.

Readers cannot be trusted to: the NetCDF library reads what was cut off as zeros, Zarr reads a lost
chunk as missing values, and a file that is opened anew for each block may by then be another.
"""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from gridspline_cli.errors import DataError

#: A Zarr store may have millions of files, and to look at each would outlast a small job. Those
#: nearest its root include the metadata, which is rewritten whenever an array is replaced.
_MOST_FILES = 2000


class InputStamps:
    """The identity, size and time of change of some files, as they are now.

    A folder stands for the files in it. Pipes, and names of no file, are passed over.
    """

    def __init__(self, paths: Iterable[Path]) -> None:
        self._stamps = [
            (path, file, _stamp(file))
            for path in paths
            for file in islice(files_in(path), _MOST_FILES)
        ]

    def require_unchanged(self) -> None:
        """Refuse to go on if any has since been written to, replaced or removed."""
        for path, file, stamp in self._stamps:
            if (now := _stamp(file)) != stamp:
                raise DataError(
                    f"{path} {'changed' if now or path.exists() else 'was removed'} while it was "
                    "being read, so the results cannot be trusted; run again when nothing is "
                    "writing to it, or on a copy"
                )


def _stamp(file: Path) -> tuple[int, int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def files_in(path: Path) -> Iterator[Path]:
    """A file itself, or the files in a folder, the least deep first."""
    folders = deque([path])
    with suppress(OSError):  # what cannot be looked at is for its reader to report
        if path.is_file():
            yield folders.pop()
    while folders:
        with suppress(OSError), os.scandir(folders.popleft()) as entries:
            for entry in entries:
                if entry.is_file():
                    yield Path(entry)
                elif entry.is_dir(follow_symlinks=False):
                    folders.append(Path(entry))
