"""Listing the messages of GRIB files, and decoding one."""

import threading
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import eccodes
import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError, GridsplineError
from gridspline_cli.files.formats.grib import parameters
from gridspline_cli.files.formats.grib.framing import (
    DamagedMessage,
    Spans,
    field_bytes,
    field_spans,
)
from gridspline_cli.files.formats.grib.grids import GribGrid, shared_grids
from gridspline_cli.files.formats.grib.header import GribHeader
from gridspline_cli.files.formats.grib.packing import check_packing
from gridspline_cli.files.formats.grib.reduced import NEAREST_METHOD, widened
from gridspline_cli.files.formats.grib.times import MessageTime, time_of
from gridspline_cli.options import Method

#: Not every build of ecCodes is safe for threads.
_LIBRARY_LOCK = threading.Lock()
#: The bit of a grid's flags that says that vectors are given along its axes.
_ALONG_GRID = 8
#: The kinds of level whose pressure follows from the coefficients in `pv`.
HYBRID_TYPES = ("hybrid", "hybridPressure")


@dataclass(frozen=True, slots=True)
class GribMessage:
    """Where one 2-D field is stored, and what its header says of it."""

    path: Path
    spans: Spans
    #: Of the bytes when they were listed, since only those have been checked.
    checksum: int
    edition: int
    #: These five are as the functions of `parameters` give them.
    parameter: Mapping[str, Any]
    quantity: parameters.GribQuantity
    variant: str
    traits: Mapping[str, str]
    origin: Mapping[str, str]
    #: The grid that it shares with all messages on the same nodes, and the one that it states.
    grid: GribGrid
    stored_grid: GribGrid
    winds_follow_grid: int | None
    level_type: str
    #: One level, or the two that bound a layer.
    level: tuple[float, ...]
    #: ecCodes' one number for the level, which for a model's layer is that layer's.
    level_number: float
    #: On hybrid levels: a in Pa at each half level, and then b. It may be lacking.
    pv: tuple[float, ...]
    member: int | None
    time: MessageTime
    #: "instant", or how the values sum up a period: "accum", "avg", "max", ...
    step_type: str

    def values(self, rows: slice = slice(None), method: Method = NEAREST_METHOD) -> Array:
        """Some rows of the field, in the order of its grid's coordinates; NaN where it is missing.

        Those of a reduced grid are widened by `method`.
        """
        with self.path.open("rb") as file:
            content = field_bytes(file, self.spans)
        if zlib.crc32(content) != self.checksum:
            raise DataError(f"{self.path} has changed since it was opened; run the command again")
        with _reading(self.path):
            header = GribHeader.of(content)
            check_packing(header, content)
            flat, mark = np.asarray(header["values"], float), header["missingValue:float"]
            del header
            flat[flat == mark] = np.nan
            if (np.abs(flat) > np.finfo(np.float32).max).any():
                raise DamagedMessage("a message has values beyond 3e38")
        stored = self.stored_grid
        if not stored.row_lengths:
            return stored.arranged(flat, like=self.grid)[rows]
        order = range(stored.shape[0])[
            :: 1 if stored["northward"] == self.grid["northward"] else -1
        ]
        return widened(flat, stored.row_lengths, order[rows], method)


def scan(paths: Sequence[Path]) -> list[GribMessage]:
    """All the fields of some files, in one pass over each. No index is written."""
    known: dict[Any, Any] = {}
    found = []
    for path in map(Path.resolve, paths):
        with _reading(path), path.open("rb") as file:
            for spans in field_spans(file):
                found.append(_message(path, spans, field_bytes(file, spans), known))
    shared = shared_grids(message.grid for message in found)
    return [m if shared[m.grid] is m.grid else replace(m, grid=shared[m.grid]) for m in found]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with _LIBRARY_LOCK:
            yield
    except GridsplineError as error:
        raise DataError(f"{path}: {error}") from error
    except (eccodes.FunctionNotImplementedError, eccodes.FunctionalityNotEnabledError) as error:
        raise DataError(
            f"{path} uses a part of GRIB that this ecCodes lacks ({error}); convert it with CDO "
            "or wgrib2"
        ) from error
    except (eccodes.CodesInternalError, KeyError, ValueError, OverflowError) as error:
        raise DataError(
            f"{path} cannot be read as GRIB ({error}); it may be damaged or cut off"
        ) from error


def _message(path: Path, spans: Spans, content: bytes, known: dict[Any, Any]) -> GribMessage:
    """`known` keeps what many messages share, since it is slow to look up or large to hold."""
    header = GribHeader.of(content)
    edition = header["edition"]
    if not header.has("bitsPerValue") and not header.has("packingType"):
        raise DataError(
            f"ecCodes cannot read the header of the message at byte {spans[0][0]:,}, which is "
            "damaged or has a template that it lacks; `grib_ls` shows more"
        )
    if (identity := parameters.identity_of(header)) not in known:
        known[identity] = parameters.parameter_of(header)
    digest = ("grid", edition, header.text("md5GridSection"), header.text("gridDefinition"))
    if digest not in known:
        known[digest] = GribGrid.of(header)
    grid = known[digest]
    if not grid.unusable_kind and grid.size != header["numberOfDataPoints"]:
        raise DamagedMessage(f"the message at byte {spans[0][0]:,} does not fill its grid")
    level_type, level = _level(header)
    has_pv = level_type in HYBRID_TYPES and header.integer("NV")
    pv = tuple(np.ravel(header["pv"]).tolist()) if has_pv else ()
    traits, origin = parameters.traits_of(header), parameters.origin_of(header)
    if len(level) > 1:  # the editions measure layers in different units
        traits |= {"edition": f"edition{edition}"} if any(level) else {}
    elif (second := header.integer("typeOfSecondFixedSurface")) not in (None, 255):
        origin["second"] = f"to{second}_{header.scaled('SecondFixedSurface') or 0:g}"
    flags = header.integer("resolutionAndComponentFlags")
    return GribMessage(
        path=path,
        spans=spans,
        checksum=zlib.crc32(content),
        edition=edition,
        parameter=known[identity],
        quantity=parameters.quantity_of(header, known[identity]),
        variant=parameters.variant_of(header),
        traits=known.setdefault(tuple(traits.items()) or "no traits", traits),
        origin=known.setdefault(tuple(origin.items()), origin),
        grid=grid,
        stored_grid=grid,
        winds_follow_grid=None if flags is None else int(bool(flags & _ALONG_GRID)),
        level_type=level_type,
        level=level,
        level_number=header.number("level") or 0.0,
        pv=known.setdefault(pv, pv),
        member=header.integer("number"),
        time=time_of(header),
        step_type=header.text("stepType") or "instant",
    )


def _level(header: GribHeader) -> tuple[str, tuple[float, ...]]:
    level_type = header.text("typeOfLevel") or "unknown"
    if level_type == "unknown":
        code = header.integer("typeOfFirstFixedSurface") or header.integer("indicatorOfTypeOfLevel")
        level_type = f"levelType{code}" if code else level_type
    if level_type.startswith("isobaricIn") and header["edition"] == 2:
        # ecCodes cuts these to whole hectopascals, and gives the smallest another type.
        return "isobaricInhPa", ((header.scaled("FirstFixedSurface") or 0.0) / 100,)
    if not level_type.endswith(("Layer", "Precision")):
        return level_type, (header.number("level") or 0.0,)
    top, bottom = header.number("topLevel") or 0.0, header.number("bottomLevel")
    if bottom is None:  # the lowest layer of soil may be open below
        bottom = top if level_type.startswith("depth") else 0.0
    return level_type, (top, bottom)
