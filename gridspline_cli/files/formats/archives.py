"""Zip archives: opening one, verifying its members, and unpacking them within stated limits."""

import re
import shutil
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from gridspline_cli.errors import DataError, byte_amount

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, UnicodeDecodeError)
#: Held while unpacking or verifying, so that threads which need the same member do it once.
_UNPACKING = threading.Lock()
#: Bytes that are read at once for a checksum: few enough to stay in the processor's cache.
_VERIFIED_BYTES = 256 << 10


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


def verify_member(path: Path, member: str) -> None:
    """Refuse a member that fails its checksum. It is read through once in each process."""
    with _UNPACKING:
        _verify(path, member, path.resolve(), path.stat().st_mtime_ns)


@cache
def _verify(path: Path, member: str, *_file_identity: object) -> None:
    with open_archive(path) as archive, archive.open(member) as stream:
        while stream.read(_VERIFIED_BYTES):  # `zipfile` compares the sum on reaching the end
            pass


def unpacked_member(path: Path, member: str) -> Path:
    """A copy of one member in the temporary folder. It is made once, and removed at exit."""
    with _UNPACKING:
        return _unpacked(path, member, path.resolve(), path.stat().st_mtime_ns)[0]


@cache
def _unpacked(path: Path, member: str, *_file_identity: object) -> tuple[Path, object]:
    """The copy, and its folder, which lasts as long as the cache holds it."""
    with open_archive(path) as archive:
        _require_temporary_room(path, archive.getinfo(member).file_size)
        folder = tempfile.TemporaryDirectory(prefix="gridspline-", ignore_cleanup_errors=True)
        # A member's name may be any path. Only its plain characters are kept, for messages.
        copy = Path(folder.name, "unpacked_" + re.sub(r"[^A-Za-z0-9.-]", "_", member)[-100:])
        with archive.open(member) as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
    return copy, folder


def _require_temporary_room(path: Path, size: int) -> None:
    folder = tempfile.gettempdir()
    if size > (free := shutil.disk_usage(folder).free):
        raise DataError(
            f"{path} unpacks to {byte_amount(size)}, but {folder} has {byte_amount(free)} free; "
            "set TMPDIR to a folder with more room"
        )
