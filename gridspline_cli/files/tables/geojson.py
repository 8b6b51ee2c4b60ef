"""Points in a GeoJSON file."""

import io
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from math import isfinite
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.coordinates import kind_from_name
from gridspline_cli.fields.cf.units import DEGREES_EAST, DEGREES_NORTH
from gridspline_cli.files.formats.text_encoding import open_text
from gridspline_cli.files.tables.json_stream import JsonStream
from gridspline_cli.files.tables.table import (
    CELL_BYTES,
    PART_BYTES,
    Table,
    check_absent_cells,
    rebatched,
)

#: The numbers of a position, in order, and their units.
_POSITION = {"lon": DEGREES_EAST, "lat": DEGREES_NORTH, "elevation": "m"}
#: Names of WGS 84 in the ``crs`` member, which RFC 7946 has dropped but GDAL still writes.
_WGS84 = r"(?i)CRS:?84h?$|EPSG\W[0-9.:/]*\b(4326|4979)$|EPSG:(4326|4979)$"
_REPROJECT = "convert it with `ogr2ogr -t_srs EPSG:4326`"
#: The features of a part have at most this many cells.
_PART_CELLS = 1 << 21


class GeojsonTable(Table):
    """A row for each Point feature: ``lon``, ``lat``, any ``elevation`` and ``id``, and properties.

    A feature without a geometry has gaps for coordinates. A property that would be taken for the
    position gets ``property_`` before its name. The file is read once to find the columns and their
    types, and again for each pass over the rows.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.where, self._path, self._encoding = str(path), path, encoding
        kinds: dict[str, set[type]] = defaultdict(set)
        id_kinds: set[type] = set()
        number, given, axis_count = 0, 0, 2
        for number, (feature, _) in enumerate(self._features(), 1):
            axis_count = max(axis_count, len(self._position(number, feature)))
            if "id" in feature:
                id_kinds.add(_kind(feature["id"]))
            for key, value in (feature.get("properties") or {}).items():
                kinds[key].add(_kind(value))
                given += 1
        cause = (
            f"its {number:,} features have {len(kinds):,} different properties, and each is a "
            "column; keep those that you need with `ogr2ogr -select`"
        )
        check_absent_cells(self.where, number * len(kinds) - given, given, cause)
        self._axes, self._keys = list(_POSITION)[:axis_count], list(kinds)
        self._has_ids = bool(id_kinds) and "id" not in kinds
        types = dict.fromkeys(self._axes, pa.float64())
        if self._has_ids:
            types["id"] = _column_type(id_kinds)
        for key in kinds:
            name = key.encode(errors="replace").decode()
            while name in types or kind_from_name(name) in ("lat", "lon"):
                name = f"property_{name}"
            types[name] = _column_type(kinds[key])
        self._schema = pa.schema(types)
        self.names, self.width = list(types), len(types)
        self.row_bytes = CELL_BYTES * self.width

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        return rebatched(self._tables(rows), rows, self.row_bytes, self._schema)

    def cell(self, row: int, column: str) -> str:
        return f"{self.where}, feature {row + 1}, {column}"

    def attributes(self, column: int) -> dict[str, object]:
        return {"units": _POSITION[self._axes[column]]} if column < len(self._axes) else {}

    def _tables(self, rows: int) -> Iterator[pa.Table]:
        part, start, most = [], 0, min(rows, _PART_CELLS // self.width)
        for feature, end in self._features():
            part.append(feature)
            if len(part) >= most or end - start > PART_BYTES:
                yield self._table_of(part)
                part, start = [], end
        yield self._table_of(part)

    def _table_of(self, features: list[dict[str, Any]]) -> pa.Table:
        positions = [(f["geometry"] or {}).get("coordinates") or [] for f in features]
        cells = [[p[k] if k < len(p) else None for p in positions] for k in range(len(self._axes))]
        if self._has_ids:
            cells.append([feature.get("id") for feature in features])
        properties = [feature.get("properties") or {} for feature in features]
        present, gaps = set().union(*properties), [None] * len(features)
        cells += [[own.get(k) for own in properties] if k in present else gaps for k in self._keys]
        return pa.table(list(map(_column, cells, self._schema.types)), schema=self._schema)

    def _features(self) -> Iterator[tuple[dict[str, Any], int]]:
        """Each feature, and how many characters of the file it ends after."""
        document: dict[str, Any] = {}
        is_collection = False
        with ExitStack() as stack:
            file = io.TextIOWrapper(open_text(self._path, stack, self._encoding), "utf-8")
            stream = JsonStream(self.where, stack.enter_context(file))
            for key in stream.keys():  # noqa: SIM118
                may_be_collection = document.get("type") in (None, "FeatureCollection")
                if key == "features" and may_be_collection and stream.peek() == "[":
                    is_collection = True
                    self._check_crs(document)
                    for feature in stream.items():
                        yield self._checked(feature), stream.position
                else:
                    document[key] = stream.value()
            stream.finish()
        self._check_crs(document)
        kind = document.get("type")
        if is_collection != (kind == "FeatureCollection") or not kind:
            raise self._not_geojson()
        if not is_collection:
            is_geometry = kind != "Feature" and {"coordinates", "geometries"} & set(document)
            yield self._checked({"geometry": document} if is_geometry else document), 0

    def _checked(self, feature: Any) -> dict[str, Any]:
        if not isinstance(feature, dict) or "geometry" not in feature:
            raise self._not_geojson()
        if not isinstance(feature.get("properties") or {}, dict):
            raise self._not_geojson()
        return feature

    def _not_geojson(self) -> DataError:
        return DataError(
            f"{self.where} is JSON, but not GeoJSON: points need a FeatureCollection whose "
            "features each have a geometry"
        )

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


def _kind(value: Any) -> type:
    """A value's type, or `str` if only text can hold it."""
    return type(value) if value is None or type(value) is bool or _fits_float(value) else str


def _column_type(kinds: set[type]) -> pa.DataType:
    """Numbers or booleans if all the values are such, and otherwise text."""
    given = kinds - {type(None)}
    if given == {bool}:
        return pa.bool_()
    if given and given <= {int, float}:
        return pa.float64() if float in given else pa.int64()
    return pa.string()


def _column(values: list[Any], kind: pa.DataType) -> pa.Array:
    """Values as a column of this type. In one of text, the others are written as JSON."""
    if values.count(None) == len(values):
        return pa.nulls(len(values), kind)
    if kind != pa.string():
        return pa.array(values, kind)
    texts = [
        x if x is None or isinstance(x, str) else json.dumps(x, ensure_ascii=False) for x in values
    ]
    # JSON can spell half of a surrogate pair, which UTF-8 cannot hold.
    return pa.array([x if x is None else x.encode(errors="replace") for x in texts], pa.string())
