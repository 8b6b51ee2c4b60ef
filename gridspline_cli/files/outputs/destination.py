"""Safe output: written beside its name, and renamed only when whole."""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.files.formats.detect import is_zarr

_SUFFIXES = {".nc4": ".nc", ".cdf": ".nc", ".grd": ".nc", ".txt": ".csv", ".pq": ".parquet"}


class Destination:
    """A path that may be written. All that can be checked is checked before any work is done."""

    def __init__(
        self, path: Path, formats: Collection[str], overwrite: bool, inputs: Collection[Path]
    ) -> None:
        self.path, self.overwrite = path, overwrite
        suffix = path.suffix.lower()
        self.format = suffix if suffix in formats else _SUFFIXES.get(suffix, suffix)
        if self.format not in formats:
            raise CallError(f"the suffix of {path} picks its format; use one of {listing(formats)}")
        self._real = path.resolve()  # through a link, as the shell's ">" goes
        for source in inputs:
            real = source.resolve()
            nested = real.is_relative_to(self._real) or self._real.is_relative_to(real)
            if nested or (path.exists() and source.exists() and path.samefile(source)):
                raise CallError(f"{path} is an input, which is never replaced; choose another name")
        self._check_free()
        if not self._real.parent.is_dir():
            raise DataError(f"{path} cannot be written: the folder {path.parent} does not exist")

    def require_room(self, size: int) -> None:
        """Refuse an output that cannot fit its disk."""
        if size > (free := shutil.disk_usage(self._real.parent).free):
            raise DataError(
                f"{self.path} would take {_amount(size)}, but its disk has {_amount(free)} free; "
                "ask for less, or write elsewhere"
            )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A path to fill. If anything goes wrong it is removed, and an older output stays whole."""
        scratch = self._real.with_name(f".{self._real.name[:100]}.{token_hex(4)}.part")
        try:
            scratch.touch(exist_ok=False)
            scratch.unlink()
            yield scratch
            self._check_free()
            self._replace_with(scratch)
        except OSError as error:
            if error.filename and not Path(os.fsdecode(error.filename)).is_relative_to(scratch):
                raise
            raise DataError(f"{self.path} cannot be written: {error.strerror or error}") from error
        finally:
            _remove(scratch)

    def _check_free(self) -> None:
        if not self._real.exists():
            return
        if not self.overwrite:
            raise CallError(f"{self.path} exists; give --overwrite to replace it")
        if not self._real.is_file() and not (is_zarr(self._real) and self.format == ".zarr"):
            raise CallError(
                f"{self.path} is neither a file nor a Zarr store, so it is not replaced"
            )

    def _replace_with(self, scratch: Path) -> None:
        if not (scratch.is_dir() and self._real.exists()):
            if self._real.exists():
                shutil.copymode(self._real, scratch)
            scratch.replace(self._real)
            return
        # A folder cannot be replaced in one step.
        aside = self._real.rename(scratch.with_suffix(".old"))
        try:
            scratch.rename(self._real)
        finally:
            if not self._real.exists():
                aside.rename(self._real)
        _remove(aside)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()


def _amount(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 10**8 else f"{size:,} bytes"
