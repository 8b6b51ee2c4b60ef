"""Sound GRIB files of odd shapes are read, and damaged ones are refused by name."""

from pathlib import Path

import numpy as np
import pytest
from made_grib import message, opened, repacked, write
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.errors import DataError

VALUES = np.arange(56.0).reshape(7, 8) ** 2 % 17
PACKINGS = ["grid_complex", "grid_complex_spatial_differencing", "grid_jpeg", "grid_ccsds"]


def sections(content):
    """The sections of a message of edition 2, by their numbers."""
    found, start = {0: content[:16]}, 16
    while start < len(content) - 4:
        stop = start + int.from_bytes(content[start : start + 4])
        found[content[start + 4]], start = content[start:stop], stop
    return found


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 0x41]) + content[place + 1 :]


@pytest.mark.parametrize("edition", [1, 2])
def test_no_damaged_byte_loses_a_message_or_crashes(cli, edition):
    keys = {"sample": f"regular_ll_sfc_grib{edition}"}
    first, second = message(1, **keys, paramId=134), message(VALUES, **keys, paramId=167)
    places = np.random.default_rng(edition).choice(len(second) - 170, 25, replace=False)
    for place in [*range(12), *places, len(second) - 1]:
        write("harmed", first, flipped(second, place))
        try:
            outcome = len(opened(names=["harmed"]).load().data_vars)
        except DataError as error:
            outcome = str(error)
        assert outcome == 2 or "harmed" in outcome, place


@pytest.mark.parametrize("number", [1, 3, 4, 5, 6, 7])
def test_a_wrong_length_of_any_section_is_refused(cli, number):
    content = message(VALUES)
    write("a", content, flipped(content, content.index(sections(content)[number]) + 3), content)
    assert "a cannot be read as GRIB (the sections" in cli("info a", 1).err


@pytest.mark.parametrize("kept", [2, 6, 12, 100])
def test_the_beginning_of_a_message_is_refused(cli, kept):
    write("a", message(1), message(2)[:kept])
    assert "cut off" in cli("info a", 1).err


@pytest.mark.parametrize("packing", [*PACKINGS, "grid_simple"])
def test_packings_are_read_and_their_counts_checked(cli, packing):
    content = repacked(message(VALUES, paramId=167), packing)
    write("a", content)
    assert_allclose(opened().t2m, VALUES, atol=1e-3)
    write("a", flipped(content, content.index(sections(content)[5]) + 6))
    with pytest.raises(DataError, match="not as many values as nodes"):
        opened().load()


@pytest.mark.parametrize(
    ("packing", "section", "place"), [("grid_jpeg", 7, 16), ("grid_complex", 5, 33)]
)
def test_sizes_within_the_packing_are_checked(cli, packing, section, place):
    content = repacked(message(VALUES), packing)
    write("a", flipped(content, content.index(sections(content)[section]) + place))
    with pytest.raises(DataError, match="do not fit"):
        opened().load()


@pytest.mark.parametrize(
    "filler",
    [bytes(12_000), b"\x01\r\r\n777\r\r\n****0000077770****\n", b"BUFR\0\0\x10\x04\xff\xff7777"],
    ids=["index", "bulletin", "bufr"],
)
def test_what_lies_between_messages_is_passed_over(cli, filler):
    write("a", filler, message(1, paramId=134), filler, message(2, paramId=167), filler)
    assert [variable.values[0, 0] for variable in opened().values()] == [1, 2]


def test_fields_that_share_a_message_and_its_bitmap(cli):
    values = np.where(VALUES == 4, np.nan, VALUES)
    u, v = (sections(message(k * values, paramId=164 + k)) for k in (1, 2))
    body = b"".join([*list(u.values())[1:], v[4], v[5], b"\0\0\0\x06\x06\xfe", v[7], b"7777"])
    write("a", u[0][:8], (16 + len(body)).to_bytes(8), body)
    assert_array_equal(opened().u10, values)
    assert_array_equal(opened().v10, 2 * values)


def test_a_file_that_changes_after_it_is_opened(cli):
    write("a", message(VALUES))
    dataset = opened()
    Path("a").write_bytes(message(VALUES[::-1]))
    with pytest.raises(DataError, match="a has changed"):
        dataset.load()
