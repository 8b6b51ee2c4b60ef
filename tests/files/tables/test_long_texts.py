"""Tables whose texts are long: no batch and no group of written rows grows with the table."""

import json
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import netCDF4
import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
from made import store
from pyarrow import parquet

from gridspline_cli.files.outputs import at_points
from gridspline_cli.files.tables.match_columns import open_table
from gridspline_cli.files.tables.table import PART_BYTES, ColumnHints, rebatched

#: The short ones come first, where a reader would take its sample.
NOTES = ["a"] * 300 + [f"{k % 3}" + "z" * 30_000 for k in range(2000)]


def as_text(comment=""):
    Path("p").write_text(f"lat,lon,note\n1,2,a\n{comment}1,2," + "\n1,2,".join(NOTES[1:]))


def as_geojson():
    point = {"type": "Point", "coordinates": [2, 1]}
    features = [{"geometry": point, "properties": {"note": note}} for note in NOTES]
    Path("p").write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def as_parquet(convert=pa.array, **options):
    ones = np.ones(len(NOTES))
    parquet.write_table(
        pa.table({"lat": ones, "lon": ones, "note": convert(NOTES)}), "p", **options
    )


WRITERS = {
    "clean text": as_text,
    "untidy text": lambda: as_text("# a remark\n"),
    "geojson": as_geojson,
    "parquet": as_parquet,
    "categories": lambda: as_parquet(lambda notes: pa.array(notes).dictionary_encode()),
    "deltas": lambda: as_parquet(
        use_dictionary=False, column_encoding={"note": "DELTA_BYTE_ARRAY"}
    ),
}


def opened(stack):
    hints = ColumnHints(lambda word: word in ("lat", "lon"), frozenset())
    return open_table(Path("p"), stack, None, hints)


@pytest.mark.parametrize("form", WRITERS)
def test_a_batch_ends_early_where_texts_are_long(cli, form):
    WRITERS[form]()
    with ExitStack() as stack:
        notes = [columns[-1] for columns in opened(stack).batches(10_000)]
    assert max(column.nbytes for column in notes) < 6 * PART_BYTES < sum(map(len, NOTES)) / 2
    assert pa.chunked_array(notes).equals(pa.chunked_array([NOTES]))


def test_characters_count_towards_the_size_of_a_row(cli):
    with netCDF4.Dataset("p", "w") as file:
        file.createDimension("point", 5)
        file.createDimension("letter", 9000)
        for name in ("lat", "lon"):
            file.createVariable(name, "f8", "point")[:] = 1
        file.createVariable("note", "S1", ("point", "letter"))
        file.createVariable("remark", str, "point")[:] = np.array(["y" * 40_000] * 5, object)
    with ExitStack() as stack:
        assert opened(stack).row_bytes > 49_000


@pytest.mark.parametrize("seed", range(20))
def test_parts_of_any_size_give_every_row_once(seed):
    random = np.random.default_rng(seed)
    whole, rows = pa.table({"k": np.arange(100)}), int(random.integers(1, 120))
    cuts = [0, *sorted(random.integers(0, 101, 6)), 100]
    parts = (whole[a:b] for a, b in pairwise(cuts))
    batches = [column.to_pylist() for (column,) in rebatched(parts, rows, 8, whole.schema)]
    assert batches == [list(range(k, min(k + rows, 100))) for k in range(0, 100, rows)]


def test_a_note_that_is_repeated_at_every_node_is_written_in_small_groups(cli, monkeypatch):
    values = np.arange(60.0)[:, None] + np.arange(8.0)
    store("f.nc", xr.Dataset({"f": (("k", "x"), values)}, {"x": np.arange(8.0)}))
    notes = ["a", "b", "c" * 4000, "d", "e" * 100, "f" * 100, "g"]
    Path("p.csv").write_text("x,note\n" + "".join(f"{x},{n}\n" for x, n in enumerate(notes)))
    sizes, lines_of = [], at_points.lines_of

    def measured(*given, **named):
        sizes.append(len(lines := lines_of(*given, **named)))
        return lines

    monkeypatch.setattr(at_points, "lines_of", measured)
    monkeypatch.setattr(at_points, "PART_BYTES", 10_000)
    result = cli("interpolate f.nc --points p.csv")
    assert max(sizes) < 11_000
    assert result.texts("note") == np.repeat(notes, 60).tolist()
    np.testing.assert_allclose(result.numbers("f"), values[:, :7].T.ravel(), atol=1e-12)
