"""Where an output goes. It is written under a hidden name, and renamed only when it is whole."""

import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex

from gridspline_cli.errors import CallError, DataError, byte_amount, listing
from gridspline_cli.files.formats.detect import is_zarr
from gridspline_cli.files.formats.stamps import InputStamps

#: Other suffixes that people use for the formats that we write.
_SUFFIXES = {".nc4": ".nc", ".cdf": ".nc", ".grd": ".nc", ".txt": ".csv", ".pq": ".parquet"}
_SUFFIXES |= {".tiff": ".tif"}
#: What GDAL keeps beside a GeoTIFF, and would take for true of the file that replaces it.
_SIDECARS = (".aux.xml", ".ovr", ".msk")
#: In the name of an output, this asks for one for each input, and stands for that input's name.
STEM = "{stem}"


def stem_of(path: Path) -> str:
    """A file's name without its suffix. An ending that is a date or a count is no suffix.

    >>> [stem_of(Path(name)) for name in ("a/tos.2001.nc4", "gfs.t00z.f006", "sst.20240101")]
    ['tos.2001', 'gfs.t00z.f006', 'sst.20240101']
    """
    return re.sub(r"(?<=.)\.(?:[A-Za-z]+[0-9]?|[Nn][Cc]4[Cc])$", "", path.absolute().name)


class Destination:
    """The path of an output, checked before any work is done, so that none is wasted.

    Its suffix must be one of `formats`, such as ".nc"; `format` then holds that suffix. It may be
    none of the `inputs`, nor lie inside or around one, as it could with a Zarr store. It may exist
    only if `overwrite` is set. Fill it within `writing`, which puts it in place only if the inputs
    are still as they were.
    """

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
        self._check_replaceable()
        if not self._real.parent.is_dir():
            raise DataError(f"{path} cannot be written: the folder {path.parent} does not exist")
        self._inputs = InputStamps(inputs)

    def require_room(self, size: int) -> None:
        """Refuse an output that cannot fit its disk."""
        if size > (free := shutil.disk_usage(self._real.parent).free):
            raise DataError(
                f"{self.path} would take {byte_amount(size)}, but its disk has "
                f"{byte_amount(free)} free; ask for less, or write elsewhere"
            )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A path to fill. If anything goes wrong it is removed, and an older output stays whole."""
        scratch = self._real.with_name(f".{self._real.name[:100]}.{token_hex(4)}.part")
        try:
            # Libraries report a folder that cannot be written badly, so it is tried here first.
            scratch.touch(exist_ok=False)
            scratch.unlink()
            yield scratch
            self._inputs.require_unchanged()
            self._check_replaceable()  # again, as a file may have appeared meanwhile
            self._replace_with(scratch)
        except OSError as error:
            if error.filename and not Path(os.fsdecode(error.filename)).is_relative_to(scratch):
                raise  # the fault is with another file, such as an input
            raise DataError(f"{self.path} cannot be written: {error.strerror or error}") from error
        finally:
            _remove(scratch)

    def _check_replaceable(self) -> None:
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
                for ending in _SIDECARS if self.format == ".tif" else ():
                    Path(f"{self._real}{ending}").unlink(missing_ok=True)
            scratch.replace(self._real)
            return
        # A folder cannot be replaced in one step. The old one is kept until the new one is there.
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
