"""A zip archive of NetCDF files, which the Copernicus data stores send under the name ``.nc``."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from gridspline_cli.fields.notes import note
from gridspline_cli.files.formats.archives import check_unpacked_size, open_archive, unpacked_member
from gridspline_cli.files.formats.detect import netcdf_members
from gridspline_cli.files.formats.netcdf_reader import open_netcdf

#: Every run unpacks the archive again. Past this that takes minutes, and is better done once.
_MOST_BYTES = 8 * 10**9


def open_netcdf_zip(
    path: Path, group: str | None, var: Sequence[str], threads: int | None
) -> dict[Path, xr.Dataset]:
    """Each member's dataset, by a path that only names it in messages.

    Members on other grids than the variables in `var` are left out: ERA5 has its waves on one.
    """
    check_unpacked_size(path, _MOST_BYTES, "unzip it, and name the files in it", to_disk=True)
    with open_archive(path) as archive:
        members = [member.filename for member in netcdf_members(archive)]
    note(f"{path} is a zip archive: using its NetCDF files, unpacked into the temporary folder")
    datasets = {
        Path(f"{path}:{member}"): open_netcdf(unpacked_member(path, member), group, threads)
        for member in members
    }
    words = {word.casefold() for word in var}
    wanted = [d for d in datasets.values() if words & {str(n).casefold() for n in d.variables}]
    return {
        name: dataset
        for name, dataset in datasets.items()
        if not wanted or any(_sizes_agree(dataset, other) for other in wanted)
    }


def _sizes_agree(a: xr.Dataset, b: xr.Dataset) -> bool:
    return all(b.sizes.get(dim, size) == size for dim, size in a.sizes.items())
