"""Telling a file's format by its content, since names are often wrong."""

import re
import zipfile
from pathlib import Path
from typing import IO, Literal

from gridspline_cli.errors import DataError, listing
from gridspline_cli.files.formats.archives import open_archive

#: "netcdf_zip" is a zip archive of NetCDF files, and "other" is text or an unknown format.
FileFormat = Literal[
    "netcdf",
    "netcdf_zip",
    "grib",
    "geotiff",
    "zarr",
    "npy",
    "npz",
    "parquet",
    "xlsx",
    "geojson",
    "other",
]

#: Enough for any signature.
_HEAD_BYTES = 4096
#: A bulletin's header or an index may precede the first GRIB message, which is sought this far.
_GRIB_PREAMBLE_BYTES = 1 << 20
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5_SIGNATURE)
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_SIGNATURES: dict[FileFormat, tuple[bytes, ...]] = {
    "netcdf": _NETCDF_SIGNATURES,
    "geotiff": (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"),  # "+" marks BigTIFF
    "npy": (b"\x93NUMPY",),
    "parquet": (b"PAR1",),
}
#: The eighth byte of a GRIB message is its edition, 1 or 2, which no text holds.
GRIB_START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_JSON_OBJECT = re.compile(rb'\s*\{\s*"[^"]*"\s*:')
_REMEDIES = {
    b"\x0e\x03\x13\x01": "it is HDF4; convert it with `nccopy`",
    b"\x1f\x8b": "it is compressed; run `gunzip` on it",
    b"BZh": "it is compressed; run `bunzip2` on it",
    b"\x80": "it may be a pickle, which is never loaded",
    b"<": "it looks like a web page, so its download may have failed",
}


def format_of(path: Path) -> FileFormat:
    """The format of a file or a Zarr store. A pipe is left unread, and counts as "other".

    A path that is absent, empty, another kind of folder or a zip archive of anything else is
    refused.
    """
    if path.is_dir():
        if is_zarr(path):
            return "zarr"
        raise DataError(f"{path} is a folder, and not a Zarr store; name the files in it")
    if not path.exists():
        raise DataError(f"{path} does not exist")
    if not path.is_file():
        return "other"
    with path.open("rb") as file:
        if not (head := file.read(_HEAD_BYTES)):
            raise DataError(f"{path} is empty")
        for file_format, signatures in _SIGNATURES.items():
            if head.startswith(signatures):
                return file_format
        if head.startswith(_ZIP_SIGNATURES):
            return _format_of_archive(path)
        if _has_hdf5_after_user_block(file):
            return "netcdf"
        file.seek(0)
        # A compressed file may hold stretches of its content as they are.
        is_compressed = head.startswith((b"\x1f\x8b", b"BZh"))
        if not is_compressed and GRIB_START.search(file.read(_GRIB_PREAMBLE_BYTES)):
            return "grib"
    # Without a byte order mark and zero bytes, JSON begins alike in UTF-8 and UTF-16.
    is_json = _JSON_OBJECT.match(head.lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\x00", b""))
    return "geojson" if is_json else "other"


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store, of either format."""
    return any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def netcdf_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The members of a zip archive that are NetCDF files."""

    def is_netcdf(member: zipfile.ZipInfo) -> bool:
        with archive.open(member) as file:
            return file.read(len(_HDF5_SIGNATURE)).startswith(_NETCDF_SIGNATURES)

    return list(filter(is_netcdf, archive.infolist()))


def not_a_field(path: Path, file_format: FileFormat) -> DataError:
    """The error for a file that was given as a field, with a remedy if one is known."""
    head = b""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    remedies = [f": {text}" for start, text in _REMEDIES.items() if head.startswith(start)]
    if file_format != "other" or path.suffix.lower() in (".csv", ".tsv", ".txt"):
        remedies.append(": a table of points goes after --points")
    return DataError(
        f"{path} is not a NetCDF, GRIB, GeoTIFF, NPY, NPZ or Zarr field{''.join(remedies[:1])}"
    )


def _has_hdf5_after_user_block(file: IO[bytes]) -> bool:
    """HDF5 lets any content come first, if it fills 512, 1024, 2048, ... bytes."""
    offset = 512
    while file.seek(offset) and (found := file.read(len(_HDF5_SIGNATURE))):
        if found == _HDF5_SIGNATURE:
            return True
        offset *= 2
    return False


def _format_of_archive(path: Path) -> FileFormat:
    with open_archive(path) as archive:
        names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return "npz"
        if any(re.fullmatch(r"xl[/\\]workbook\d*\.xml", name.lower()) for name in names):
            return "xlsx"
        if netcdf_members(archive):
            return "netcdf_zip"
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise DataError(f"{path} is a kind of spreadsheet that is not read; save it as XLSX or CSV")
    raise DataError(
        f"{path} is a zip archive with no NumPy arrays, NetCDF files or workbook; "
        f"unzip it, and name a file in it: {listing(names, 3)}"
    )
