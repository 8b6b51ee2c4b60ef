"""The limits on what a zip archive may unpack to."""

import shutil
import zipfile
from types import SimpleNamespace

import pytest

from gridspline_cli.errors import DataError
from gridspline_cli.files.formats.archives import check_unpacked_size


def test_limits(tmp_path, monkeypatch):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a", bytes(4000))
        archive.writestr("b", bytes(1000))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=4999))
    check_unpacked_size(path, 5000, "split it")
    with pytest.raises(DataError, match="to 5,000 bytes, and the limit is 4,999 bytes; split it"):
        check_unpacked_size(path, 4999, "split it")
    with pytest.raises(DataError, match="has 4,999 bytes free; set TMPDIR"):
        check_unpacked_size(path, 5000, "split it", to_disk=True)
