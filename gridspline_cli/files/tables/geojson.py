"""Points in a GeoJSON file."""

import json
import re
from collections.abc import Iterator
from math import isfinite
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.coordinates import kind_from_name
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH
from gridspline_cli.files.formats.text_encoding import read_text
from gridspline_cli.files.tables.table import CELL_BYTES, Table, rebatched

#: The numbers of a position, in order, and their units.
_POSITION = {"lon": DEGREES_EAST, "lat": DEGREES_NORTH, "elevation": "m"}
#: Names of WGS 84 in the ``crs`` member, which RFC 7946 has dropped but GDAL still writes.
_WGS84 = r"(?i)CRS:?84h?$|EPSG\W[0-9.:/]*\b(4326|4979)$|EPSG:(4326|4979)$"
_REPROJECT = "convert it with `ogr2ogr -t_srs EPSG:4326`"


class GeojsonTable(Table):
    """A row for each Point feature: ``lon``, ``lat``, any ``elevation`` and ``id``, and properties.

    A feature without a geometry has gaps for coordinates. A property that would be taken for the
    position gets ``property_`` before its name. The whole file is held in memory.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.where = str(path)
        try:
            features = self._features(json.loads(read_text(path, encoding)))
        except (json.JSONDecodeError, RecursionError) as error:
            raise DataError(f"{path} begins as JSON, but is not valid ({error})") from error
        positions = [self._position(k, feature) for k, feature in enumerate(features, 1)]
        self._axes = list(_POSITION)[: max([2, *map(len, positions)])]
        columns = {
            name: pa.array([p[k] if k < len(p) else None for p in positions], pa.float64())
            for k, name in enumerate(self._axes)
        }
        properties = [feature.get("properties") or {} for feature in features]
        keys = dict.fromkeys(key for own in properties for key in own)
        if "id" not in keys and any("id" in feature for feature in features):
            columns["id"] = _column([feature.get("id") for feature in features])
        for key in keys:
            name = key
            while name in columns or kind_from_name(name) in ("lat", "lon"):
                name = f"property_{name}"
            columns[name] = _column([own.get(key) for own in properties])
        self._table = pa.table(columns)
        self.names, self.width = list(columns), len(columns)
        self.row_bytes = CELL_BYTES * self.width

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        return rebatched(iter([self._table]), rows, self._table.schema)

    def cell(self, row: int, column: str) -> str:
        return f"{self.where}, feature {row + 1}, {column}"

    def attributes(self, column: int) -> dict[str, object]:
        return {"units": _POSITION[self._axes[column]]} if column < len(self._axes) else {}

    def _features(self, document: Any) -> list[dict[str, Any]]:
        kind = document.get("type") if isinstance(document, dict) else None
        if kind == "FeatureCollection":
            features = document.get("features")
        elif kind == "Feature":
            features = [document]
        else:
            is_geometry = kind and ("coordinates" in document or "geometries" in document)
            features = [{"geometry": document}] if is_geometry else None
        if not isinstance(features, list) or not all(
            isinstance(f, dict) and "geometry" in f and isinstance(f.get("properties") or {}, dict)
            for f in features
        ):
            raise DataError(
                f"{self.where} is JSON, but not GeoJSON: points need a FeatureCollection whose "
                "features each have a geometry"
            )
        self._check_crs(document)
        return features

    def _check_crs(self, member: dict[str, Any]) -> None:
        if not (crs := member.get("crs")):
            return
        details = crs.get("properties") if isinstance(crs, dict) else None
        if isinstance(details, dict):
            crs = details.get("name") or f"{crs.get('type')}:{details.get('code', 'unnamed')}"
        if not re.search(_WGS84, str(crs)):
            raise DataError(
                f"{self.where} has the crs {crs}, but GeoJSON is read as longitudes and latitudes "
                f"on WGS 84; {_REPROJECT}"
            )

    def _position(self, number: int, feature: dict[str, Any]) -> list[float]:
        """A feature's longitude, latitude and perhaps elevation, or nothing if it has no place."""
        where, geometry = f"{self.where}, feature {number}", feature["geometry"]
        if geometry is None:
            return []
        kind = geometry.get("type") if isinstance(geometry, dict) else geometry
        if not isinstance(geometry, dict) or kind != "Point":
            raise DataError(
                f"{where} is a {kind}, and only a Point is read; extract its vertices or its "
                "centroid in a GIS"
            )
        self._check_crs(feature)
        self._check_crs(geometry)
        if (position := geometry.get("coordinates")) in (None, []):
            return []
        is_list = isinstance(position, list) and len(position) >= 2
        if not is_list or not all(map(_fits_float, position[:3])):
            raise DataError(f"{where} has the coordinates {position}; they must be [lon, lat]")
        if isfinite(position[1]) and abs(position[1]) > 90:
            raise DataError(
                f"{where} has the latitude {position[1]}; GeoJSON needs [lon, lat] in degrees. "
                f"If the file is projected, {_REPROJECT}"
            )
        return position[:3]


def _fits_float(value: Any) -> bool:
    return type(value) is float or (type(value) is int and abs(value) <= 2**53)


def _column(values: list[Any]) -> pa.Array:
    """Numbers or booleans if all the values are such, and otherwise text; nested ones as JSON."""
    given = [x for x in values if x is not None]
    if given and (all(map(_fits_float, given)) or all(type(x) is bool for x in given)):
        return pa.array(values)
    texts = [
        x if x is None or isinstance(x, str) else json.dumps(x, ensure_ascii=False) for x in values
    ]
    # JSON can spell half of a surrogate pair, which UTF-8 cannot hold.
    return pa.array([x if x is None else x.encode(errors="replace") for x in texts], pa.string())
