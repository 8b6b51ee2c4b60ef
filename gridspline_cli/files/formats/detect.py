"""What kind of file a path is, by its content."""

from pathlib import Path
from typing import Literal

from gridspline_cli.errors import DataError

FileFormat = Literal["netcdf", "npy", "npz", "zarr", "parquet", "other"]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MARKS: dict[bytes, FileFormat] = {
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5), "netcdf"),
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"PAR1": "parquet",
}
_REMEDIES = {
    b"GRIB": "it is GRIB; convert it with `cdo -f nc copy`",
    b"II*\x00": "it is TIFF; convert it with `gdal_translate -of netCDF`",
    b"MM\x00*": "it is TIFF; convert it with `gdal_translate -of netCDF`",
    b"\x0e\x03\x13\x01": "it is HDF4; convert it with `nccopy`",
    b"\x1f\x8b": "it is compressed; run `gunzip` on it",
    b"\x80": "it may be a pickle, which is never loaded",
    b"<": "it looks like a web page, so its download may have failed",
}


def format_of(path: Path) -> FileFormat:
    """The format of a file that exists and is not empty. A pipe is left unread."""
    if path.is_dir():
        if is_zarr(path):
            return "zarr"
        raise DataError(f"{path} is a folder, and not a Zarr store; name the files in it")
    if not path.exists():
        raise DataError(f"{path} does not exist")
    if not path.is_file():
        return "other"
    if not (head := _head(path)):
        raise DataError(f"{path} is empty")
    if any(head[start:].startswith(_HDF5) for start in (512, 1024, 2048)):  # after a user block
        return "netcdf"
    return next((kind for mark, kind in _MARKS.items() if head.startswith(mark)), "other")


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store, of either format."""
    return any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def not_a_field(path: Path) -> DataError:
    """The error for a file that was given as a field, with a remedy if its format is known."""
    head = _head(path) if path.is_file() else b""
    remedies = [f": {text}" for mark, text in _REMEDIES.items() if head.startswith(mark)]
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".parquet"):
        remedies.append(": a table of points goes after --points")
    return DataError(f"{path} is not a NetCDF, NPY, NPZ or Zarr field{''.join(remedies[:1])}")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2056)
