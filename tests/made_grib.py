"""Small GRIB files, written with ecCodes from its own samples."""

from pathlib import Path

import eccodes
import numpy as np

from gridspline_cli.files.inputs.field import open_field


def angular(lat, lon, **keys):
    """The keys of a grid, from the first, the last and the number of its nodes on each axis."""
    return {
        "Ni": lon[2],
        "Nj": lat[2],
        "jScansPositively": int(lat[1] > lat[0]),
        "latitudeOfFirstGridPointInDegrees": lat[0],
        "latitudeOfLastGridPointInDegrees": lat[1],
        "longitudeOfFirstGridPointInDegrees": lon[0],
        "longitudeOfLastGridPointInDegrees": lon[1],
        "iDirectionIncrementInDegrees": (lon[1] - lon[0]) % 360 / (lon[2] - 1),
        "jDirectionIncrementInDegrees": abs(lat[1] - lat[0]) / (lat[2] - 1),
    } | keys


#: From 50 to 44 N and from 4 W to 3 E, every degree.
REGION = angular((50.0, 44.0, 7), (356.0, 3.0, 8))


def message(values, grid=REGION, sample="regular_ll_sfc_grib2", **keys):
    """One message. `values` is a number, an array in stored order, or a function of lat and lon."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in ({"dataDate": 20240331, "dataTime": 0} | grid | keys).items():
        if (key, grid.get("gridType")) != ("jDirectionIncrementInDegrees", "regular_gg"):
            (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    if grid:
        size = eccodes.codes_get(handle, "Nx") * eccodes.codes_get(handle, "Ny")
        if callable(values):
            eccodes.codes_set_values(handle, np.zeros(size))
            values = values(
                *(eccodes.codes_get_array(handle, k) for k in ("latitudes", "longitudes"))
            )
        return _with_values(handle, np.ravel(values) + np.zeros(size))
    return _content(handle)


def reduced(values, n=32, octahedral=False, edition=2, **keys):
    """One message on a reduced Gaussian grid. `values` is a function of lat and lon."""
    handle = eccodes.codes_grib_new_from_samples(f"reduced_gg_pl_{n}_grib{edition}")
    if octahedral:
        lengths = 20 + 4 * np.r_[:n, n - 1 : -1 : -1]
        eccodes.codes_set_array(handle, "pl", lengths)
        eccodes.codes_set(handle, "longitudeOfLastGridPointInDegrees", 360 - 360 / lengths.max())
    lengths = eccodes.codes_get_array(handle, "pl")
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(2 * n)[0]))[::-1].repeat(lengths)
    lon = np.concatenate([np.arange(size) * 360 / size for size in lengths])
    for key, value in ({"dataDate": 20240331, "dataTime": 0} | keys).items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    return _with_values(handle, values(lat, lon) + 0 * lat)


def _with_values(handle, values):
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set(handle, "missingValue", 1e20)
    eccodes.codes_set(handle, "bitmapPresent", int(np.isnan(values).any()))
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=1e20))
    return _content(handle)


def _content(handle):
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def repacked(content, packing):
    """A message with the same values, in 16 bits and another packing."""
    handle = eccodes.codes_new_from_message(content)
    values = eccodes.codes_get_values(handle)
    eccodes.codes_set(handle, "bitsPerValue", 16)
    eccodes.codes_set(handle, "packingType", packing)
    eccodes.codes_set_values(handle, values)
    return _content(handle)


def layer(surface, top, bottom, digits=0):
    """The keys of a layer between two surfaces of one type, given in units of 10**-digits."""
    return {
        f"{key}{which}FixedSurface": value
        for which, level in (("First", top), ("Second", bottom))
        for key, value in (("typeOf", surface), ("scaleFactorOf", digits), ("scaledValueOf", level))
    }


def opened(*var, names=("a",)):
    """The field in some files, as ``--var`` with these words has it."""
    return open_field(list(map(Path, names)), None, (), var=var)


def write(name, *messages):
    """A file of these messages."""
    Path(name).write_bytes(b"".join(messages))
