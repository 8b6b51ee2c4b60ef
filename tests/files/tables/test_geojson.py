"""Points in GeoJSON."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose


def point(*coordinates, **properties):
    geometry = {"type": "Point", "coordinates": coordinates} if coordinates else None
    return {"type": "Feature", "geometry": geometry, "properties": properties or None}


def collection(*features, **members):
    return json.dumps({"type": "FeatureCollection", **members, "features": features})


def crs(name):
    return {"type": "name", "properties": {"name": name}}


def test_features_are_rows_and_properties_are_columns(read):
    first = point(11.6, 48.1, 520, code="007", Latitude=0, tags=["é"]) | {"id": 4}
    result = read(collection(first, point(code=8), point(-46, -23.5)))
    assert_allclose(result.numbers("a"), [48.1, np.nan, -23.5])
    assert_allclose(result.numbers("b"), [11.6, np.nan, -46])
    assert list(result.rows[0].items())[:7] == [
        *(("lon", "11.6"), ("lat", "48.1"), ("elevation", "520"), ("id", "4")),
        *(("code", "007"), ("property_Latitude", "0"), ("tags", '["é"]')),
    ]
    assert result.texts("code") == ["007", "8", ""]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(point(2, 1)),
        json.dumps(point(2, 1)["geometry"]),
        collection(point(2, 1)).encode("utf-16"),
        collection(point(2, 1), crs=crs("urn:ogc:def:crs:OGC:1.3:CRS84")),
        collection(point(2, 1), crs=crs("urn:ogc:def:crs:EPSG::4326")),
        collection(point(2, 1), crs={"type": "EPSG", "properties": {"code": 4326}}),
    ],
)
def test_forms_of_one_point(read, text):
    assert_allclose(read(text).numbers("a"), [1])


def test_no_features_give_a_header(read):
    assert read(collection()).out == "lon,lat,a,b\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (collection(point(2, 1), crs=crs("EPSG:3857")), "has the crs EPSG:3857"),
        (collection(point(2, 1), {"geometry": {"type": "Polygon"}}), "feature 2 is a Polygon"),
        (collection(point(5e5, 5e6)), "has the latitude 5000000"),
        (collection(point("2", "1")), "must be [lon, lat]"),
        (collection(point(2, 1))[:-2], "is not valid"),
        ('{"lat": 1, "lon": 2}', "not GeoJSON"),
    ],
)
def test_refusals(read, text, message):
    assert message in read(text, code=1).err


def test_a_late_feature_decides_the_type_of_a_column(read):
    features = [point(1, 2, code=7, size=1)] * 100 + [point(1, 2, 3, code="x", size=0.5)]
    text = json.dumps({"features": features, "type": "FeatureCollection"})
    result = read(text, "--memory 1kB")
    assert result.texts("code") == ["7"] * 100 + ["x"]
    assert result.numbers("size").tolist() == [1] * 100 + [0.5]
    assert_allclose(result.numbers("elevation"), [np.nan] * 100 + [3])


def test_what_stands_for_too_much_is_refused(read):
    sparse = collection(*(point(1, 2, **{f"name{k}": k}) for k in range(5000)))
    assert "5,000 different properties" in read(sparse, code=1).err
    huge = collection(point(1, 2, serial="?")).replace('"?"', "7" * 6000)
    assert "an integer of more than" in read(huge, code=1).err
