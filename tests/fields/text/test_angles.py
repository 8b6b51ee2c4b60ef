"""Degrees, minutes and seconds."""

import pytest

from gridspline_cli.fields.text.angles import NORTH_SOUTH, parse_angle


@pytest.mark.parametrize(
    "text",
    [
        *("51°30'45\"", "51° 30' 45''", "51º30\u201945\u2019\u2019", "51\u02da30\u203245\u2033"),
        *("51:30:45", "51 30 45", "51d30m45s", "51d30'45\"", "51°30.75'", "51°30,75'"),
        *("51 deg 30.75'", "51.5125°"),
    ],
)
def test_spellings(text):
    spelled = [text, f"-{text}", f"{text}N", f"{text} S", f"s {text}", f"{text} North"]
    expected = [51.5125 * sign for sign in (1, -1, 1, -1, -1, 1)]
    assert [parse_angle(x, NORTH_SOUTH) for x in spelled] == pytest.approx(expected, rel=1e-15)


def test_hyphens_or_two_parts_need_a_hemisphere():
    for text in ("51-30.0", "51-30-00", "51 30"):
        assert (parse_angle(text, NORTH_SOUTH), parse_angle(f"{text}S", NORTH_SOUTH)) == (
            None,
            -51.5,
        )


@pytest.mark.parametrize(
    "text", ["51°60'N", "51.5°30'N", "-51°30'S", "N51S", "51°30'E", "51d30m45S", "N"]
)
def test_what_is_no_latitude(text):
    assert parse_angle(text, NORTH_SOUTH) is None
