"""Zip archives: opening one, and unpacking its members within stated limits."""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridspline_cli.errors import DataError

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, UnicodeDecodeError)


@contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """A zip archive. Damage that is found while it is open is reported as a `DataError`."""
    try:
        with zipfile.ZipFile(path) as archive:
            if any(member.flag_bits & 1 for member in archive.infolist()):
                raise DataError(f"{path} is protected by a password; unzip it first")
            yield archive
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged or cut off ({error})") from error
    except NotImplementedError as error:  # such as Deflate64, which Windows uses for large files
        raise DataError(f"{path} cannot be unpacked here ({error}); unzip it first") from error


def check_unpacked_size(path: Path, most_bytes: int, remedy: str, *, to_disk: bool = False) -> None:
    """Refuse an archive that unpacks to more than `most_bytes`, or `to_disk` to more than is free.

    Only the archive's directory is read, so this is quick. `zipfile` never gives more bytes than
    the directory states, so for readers that use it the limit holds even if the directory lies.
    """
    with open_archive(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > most_bytes:
        raise DataError(
            f"{path} unpacks to {byte_amount(size)}, and the limit is {byte_amount(most_bytes)}; "
            f"{remedy}"
        )
    if to_disk:
        _require_temporary_room(path, size)


def byte_amount(size: int) -> str:
    """A number of bytes, for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 10**8 else f"{size:,} bytes"


def _require_temporary_room(path: Path, size: int) -> None:
    folder = tempfile.gettempdir()
    if size > (free := shutil.disk_usage(folder).free):
        raise DataError(
            f"{path} unpacks to {byte_amount(size)}, but {folder} has {byte_amount(free)} free; "
            "set TMPDIR to a folder with more room"
        )
