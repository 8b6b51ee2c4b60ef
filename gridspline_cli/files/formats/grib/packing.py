"""Checking that a GRIB message has the data that its header promises, before it is unpacked.

ecCodes sizes its arrays and its reads by the header's counts, so a wrong one makes it crash.
"""

import zlib

import numpy as np

from gridspline_cli.engine.arrays import Indices
from gridspline_cli.files.formats.grib.framing import DamagedMessage
from gridspline_cli.files.formats.grib.header import GribHeader

#: No number is packed in more bits.
_WIDEST = 64
#: JPEG 2000's marks for its start and for the size of the image, which follows.
_JPEG_START = b"\xff\x4f\xff\x51"


def check_packing(header: GribHeader, content: bytes) -> None:
    """Refuse a message whose counts of values, bits or groups do not fit its bytes."""
    nodes, bits = header["numberOfDataPoints"], header.integer("bitsPerValue") or 0
    if bits > _WIDEST:
        raise DamagedMessage(f"a message has {bits} bits for each value")
    if header["edition"] == 1:
        return
    count = header["numberOfValues"]
    bitmap = content[header["offsetSection6"] + 5 : header["offsetSection7"]]
    if bitmap[0] == 0:
        marks = np.unpackbits(np.frombuffer(bitmap[1:], np.uint8))[:nodes]
        nodes = int(np.count_nonzero(marks)) if len(marks) == nodes else -1
    # Some writers count all the nodes, or none, of a field that is constant or wholly missing.
    if count != nodes and (nodes < 0 or count > header["numberOfDataPoints"] or (bits and nodes)):
        raise DamagedMessage("a message has not as many values as nodes")
    data = content[header["offsetSection7"] + 5 : -4]
    packing = header.text("packingType")
    if packing == "grid_simple":
        needed = (count * bits + 7) // 8
        # Padding is short or blank. More data than that mean that the width of a value is wrong.
        fits = needed <= len(data) and not (bits and data[needed + 8 :].strip(b"\0"))
    elif packing.startswith("grid_complex"):
        fits = _groups_fit(header, data, count, bits)
    elif packing == "grid_png" and bits and count:
        width, height = int.from_bytes(data[16:20]), int.from_bytes(data[20:24])
        depth = sum(data[24:25]) * {2: 3, 6: 4}.get(sum(data[25:26]), 1)
        fits = width * height == count and depth in (bits, (bits + 7) // 8 * 8)
        fits = fits and _is_whole_png(data)
    elif packing == "grid_jpeg" and bits and data.startswith(_JPEG_START):
        right, bottom, left, top = (int.from_bytes(data[k : k + 4]) for k in range(8, 24, 4))
        # One unsigned component, with a sample at every pixel.
        is_plain = data[40:42] == b"\0\1" and sum(data[42:43]) < 32 and data[43:45] == b"\1\1"
        fits = is_plain and (right - left) * (bottom - top) == count
    else:
        fits = True
    if not fits:
        raise DamagedMessage("a message's data do not fit its header")


def _groups_fit(header: GribHeader, data: bytes, count: int, bits: int) -> bool:
    """Complex packing lists each group's reference, width and length, and then its values."""
    groups = header["numberOfGroupsOfDataValues"]
    if not groups or not data:  # a constant field
        return not (groups and bits)
    order = header.integer("orderOfSpatialDifferencing") or 0
    extra = header.integer("numberOfOctetsExtraDescriptors") or 0
    width_bits = header["numberOfBitsUsedForTheGroupWidths"]
    length_bits = header["numberOfBitsForScaledGroupLengths"]
    sizes = [(groups * each + 7) // 8 for each in (bits, width_bits, length_bits)]
    ends = np.cumsum([(order + 1) * extra if order else 0, *sizes])
    is_absurd = groups > count or order > 2 or max(8 * extra, width_bits, length_bits) > 32
    if is_absurd or ends[3] > len(data):
        return False
    widths = _unpacked(data[ends[1] : ends[2]], groups, width_bits)
    widths += header["referenceForGroupWidths"]
    lengths = _unpacked(data[ends[2] : ends[3]], groups, length_bits)
    lengths = lengths * header["lengthIncrementForTheGroupLengths"]
    lengths += header["referenceForGroupLengths"]
    lengths[-1] = header["trueLengthOfLastGroup"]
    is_whole = lengths.sum() == count and widths.max() <= _WIDEST
    return bool(is_whole and widths @ lengths <= 8 * (len(data) - ends[3]))


def _is_whole_png(data: bytes) -> bool:
    """Whether an image's chunks, each a length, a type, content and a checksum, reach its end."""
    start = 8
    while start + 12 <= len(data):
        stop = start + 8 + int.from_bytes(data[start : start + 4])
        if zlib.crc32(data[start + 4 : stop]).to_bytes(4) != data[stop : stop + 4]:
            return False
        if data[start + 4 : start + 8] == b"IEND":
            return stop + 4 == len(data)
        start = stop + 4
    return False


def _unpacked(data: bytes, count: int, bits: int) -> Indices:
    """`count` unsigned integers of `bits` bits each."""
    digits = np.unpackbits(np.frombuffer(data, np.uint8))[: count * bits].reshape(count, bits)
    return digits @ (1 << np.arange(bits, dtype=np.int64)[::-1])
