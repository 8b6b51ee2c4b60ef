"""Formats are told by content, whatever a file is called."""

import zipfile

import pytest
from program import ROOT

from gridspline_cli.errors import DataError
from gridspline_cli.files.formats.detect import format_of

HDF5 = b"\x89HDF\r\n\x1a\n" + bytes(99)
GEOJSON = '\n{ "type": "FeatureCollection", "features": []}'


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"CDF\x05" + bytes(99), "netcdf"),
        *((bytes(size) + HDF5, "netcdf") for size in (0, 512, 4096, 1 << 17)),
        (bytes(1536) + HDF5, "other"),
        (b"GRIB\x00\x00\x6c\x01", "grib"),
        (b"\x01\r\r\n123\r\r\nHTXA50 ECMF 010000\r\r\nGRIB\x00\x00\x00\x02", "grib"),
        (b"GRIB_id,lat,lon\n1,2,3\n", "other"),
        *((start + bytes(9), "geotiff") for start in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
        *((GEOJSON.encode(code), "geojson") for code in ("utf-8", "utf-8-sig", "utf-16")),
        (b"{name},lat,lon\n", "other"),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_files(tmp_path, content, expected):
    (tmp_path / "file.dat").write_bytes(content)
    assert format_of(tmp_path / "file.dat") == expected


def test_zip_archives(tmp_path):
    def format_with(*members):
        with zipfile.ZipFile(tmp_path / "file.dat", "w") as archive:
            for name, content in members:
                archive.writestr(name, content)
        return format_of(tmp_path / "file.dat")

    netcdf = (ROOT / "sample_data" / "globe.nc").read_bytes()
    assert format_with(("u.npy", "")) == "npz"
    assert format_with(("[Content_Types].xml", ""), ("xl/workbook.xml", "")) == "xlsx"
    assert format_with(("README", "text"), ("data/", ""), ("data/0", netcdf)) == "netcdf_zip"
    with pytest.raises(DataError, match="save it as XLSX"):
        format_with(("content.xml", ""))
    with pytest.raises(DataError, match=r"unzip it, and name a file in it: a\.nc"):
        format_with(("a.nc", "text"))
