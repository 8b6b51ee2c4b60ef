"""Open handles of NetCDF files: by any path, few at a time, and used by one thread at a time."""

import os
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import netCDF4

#: Held for every call into netCDF4 or h5py. Neither C library is safe for threads, and some
#: installations give both the same HDF5.
LIBRARY_LOCK = threading.RLock()

#: An open file holds a descriptor and about a megabyte. This many serve the variables of one
#: moment that come in separate files.
_MOST_HANDLES = 16

#: Opens a file for reading, and returns a library's object for it, which has a `close` method.
Opener = Callable[[Path], Any]

#: Tells a file from any other, and from its own earlier contents, whatever path leads to it.
_Identity = tuple[object, ...]

#: Every open handle, by its file and its opener; the longest unused comes first.
_handles: OrderedDict[tuple[_Identity, Opener], Any] = OrderedDict()
_files: weakref.WeakValueDictionary[_Identity, "SharedFile"] = weakref.WeakValueDictionary()


def shared_file(path: Path) -> "SharedFile":
    """This process' one object for a file.

    HDF5 can crash if a file that holds strings is open twice and one handle is closed.
    """
    status = path.stat()
    identity = (status.st_dev, status.st_ino or path, status.st_mtime_ns, status.st_size)
    with LIBRARY_LOCK:
        if (file := _files.get(identity)) is None:
            # Not normalised: after a symbolic link, only the system knows where ".." leads.
            file = _files[identity] = SharedFile(path.absolute(), identity)
        return file


class SharedFile:
    """A file that its variables share, and that is opened again whenever it has had to be closed.

    It is pickled as its path alone, so a Dask worker opens its own handles. They are closed when
    the last variable is dropped, or when other files need their place.
    """

    def __init__(self, path: Path, identity: _Identity) -> None:
        self.path, self._identity = path, identity
        weakref.finalize(self, _close_handles, identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_file, (self.path,)

    def handle(self, opener: Opener) -> Any:
        """The file as `opener` opens it. It is valid only while `LIBRARY_LOCK` stays held."""
        key = (self._identity, opener)
        if key not in _handles:
            while len(_handles) >= _MOST_HANDLES:
                _handles.popitem(last=False)[1].close()
            _handles[key] = opener(self.path)
        _handles.move_to_end(key)
        return _handles[key]

    def close(self) -> None:
        """Close its handles, as if it had been dropped. They are opened again on need."""
        with LIBRARY_LOCK:
            _close_handles(self._identity)


def close_all_handles() -> None:
    """Close every file now, not when the garbage collector finds it. Each opens again on need."""
    with LIBRARY_LOCK:
        while _handles:
            _handles.popitem()[1].close()


def _close_handles(identity: _Identity) -> None:
    # The garbage collector calls this at any time, so to wait could be a deadlock. On another
    # thread than the main one, it could meet code that uses the library without our lock. Handles
    # that are passed over are closed when their place is needed.
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and LIBRARY_LOCK.acquire(blocking=False):
        try:
            for key in list(_handles):
                if key[0] == identity and key in _handles:
                    _handles.pop(key).close()
        finally:
            LIBRARY_LOCK.release()


def open_with_netcdf4(path: Path, mode: Any = "r") -> Any:
    """A `netCDF4.Dataset`, whatever characters its path has. A new one is NetCDF-4."""
    if str(path).isascii():
        return netCDF4.Dataset(path, mode)
    if sys.platform == "win32":
        return _open_on_windows(path, mode)
    # netCDF4 encodes a path strictly, but Latin-1 hands on any bytes unchanged.
    try:
        return netCDF4.Dataset(os.fsencode(path).decode("latin-1"), mode, encoding="latin-1")
    except UnicodeDecodeError:  # it failed, and then could not spell the path in its message
        with path.open("rb" if mode == "r" else "ab"):  # so let the system say why, if it can
            raise OSError("the NetCDF library refused it") from None


def _open_on_windows(path: Path, mode: Any) -> Any:
    """Builds of the library differ in how they decode a path on Windows, so try both ways."""
    for encoding in ("utf-8", "mbcs"):
        try:
            dataset = netCDF4.Dataset(path, mode, encoding=encoding)
        except (OSError, UnicodeError):
            continue
        if path.exists():
            return dataset
        dataset.close()
    raise OSError(
        "on Windows the NetCDF library may fail on a path that is not ASCII; "
        "use a folder and a name without such characters"
    )
