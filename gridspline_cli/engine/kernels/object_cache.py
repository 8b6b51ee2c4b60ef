"""Compiled routines on disk: never stale, and compiled again if they are damaged."""

import logging
import os
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from secrets import token_hex

_LOGGER = logging.getLogger("gridspline_cli")
#: A file begins with the hash of its code, since damaged code would crash the process.
_HASH_BYTES = sha256().digest_size


def digest(variant: object) -> str:
    """A name for one variant of compiled code, which changes with any of the engine's sources."""
    return sha256(_sources_hash() + repr(variant).encode()).hexdigest()[:20]


def _load_code(name: str) -> bytes | None:
    """The code that was saved under a name, if it is whole."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / f"{name}.o").read_bytes()
            if sha256(code := content[_HASH_BYTES:]).digest() == content[:_HASH_BYTES]:
                _LOGGER.debug(f"data loaded from {folder / name}.o")
                return code
    return None


def _save_code(name: str, code: bytes) -> None:
    """Keep code in the first folder that can be written, if any can."""
    for folder in _folders():
        scratch = folder / f"{name}.{token_hex(4)}"  # two processes may be saving the same
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(sha256(code).digest() + code)
            scratch.replace(folder / f"{name}.o")
        except OSError:
            with suppress(OSError):
                scratch.unlink()
        else:
            _LOGGER.debug(f"data saved to {folder / name}.o")
            return


def _folders() -> list[Path]:
    """Where Numba keeps its kernels: a folder that is named, or the package, or the user's."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(named, "gridspline")]
    folders = [Path(__file__).with_name("__pycache__")]
    with suppress(RuntimeError):  # a service may have no home
        own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folders.append(Path(own or Path.home() / ".cache", "gridspline"))
    return folders


@cache
def _sources_hash() -> bytes:
    """A hash of the whole engine, as compiled code takes constants from all of it."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in paths)).digest()
