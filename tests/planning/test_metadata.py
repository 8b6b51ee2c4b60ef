"""No attribute of a result describes the old grid, or names what is gone."""

import numpy as np
import pytest
import xarray as xr

from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.options import Options
from gridspline_cli.planning.metadata import as_point_file, assembled, drop_old_geometry

ALWAYS = {"title", "DT"}
PROJECTION = {"MAP_PROJ", "TRUELAT1", "GRIB_gridType"}
HORIZONTAL = {"DX", "WEST-EAST_GRID_DIMENSION", "geospatial_lat_max", "nominal_resolution", "grid"}
VERTICAL, TIME = {"BOTTOM-TOP_GRID_DIMENSION"}, {"time_coverage_end"}
ALL = ALWAYS | PROJECTION | HORIZONTAL | VERTICAL | TIME


@pytest.mark.parametrize(
    ("dims", "replaced", "gone"),
    [
        (["west_east"], False, HORIZONTAL),
        (["bottom_top"], False, VERTICAL),
        (["Time"], False, TIME),
        ([], True, HORIZONTAL | PROJECTION),
    ],
)
def test_only_what_has_changed_goes(dims, replaced, gone):
    attrs = dict.fromkeys(ALL, 1)
    own = attrs | {"cell_measures": "area: areacella"}
    field = xr.Dataset({"f": (("Time", "bottom_top", "west_east"), np.ones((2, 2, 2)), own)})
    field.attrs = attrs | {"external_variables": "areacella"}
    grid = Grid(field, Options())
    drop_old_geometry(field, [grid.coordinate(dim) for dim in dims], replaced)
    has_area = "DX" not in gone
    assert set(field.attrs) == ALL - gone | ({"external_variables"} if has_area else set())
    assert set(field.f.attrs) == ALL - gone | ({"cell_measures"} if has_area else set())


def test_links_name_only_what_is_kept():
    links = {
        "grid_mapping": "osgb: x y wgs: lat lon",
        "cell_measures": "area: outside volume: v",
        "ancillary_variables": "x v",
        "edges": "v",
        "formula_terms": "a: x b: v",
    }
    scalars = dict.fromkeys(("osgb", "wgs", "x", "y", "lat", "lon", "v"), 0)
    field = xr.Dataset({"f": ((), 0, links), **scalars})
    kept = {name: field.variables[name] for name in ("f", "osgb", "wgs", "x", "y")}
    assert assembled(field, kept, []).f.attrs == {
        "grid_mapping": "osgb: x y",
        "cell_measures": "area: outside",
        "ancillary_variables": "x",
    }


@pytest.mark.parametrize(
    ("carried", "placed_by", "feature"),
    [
        ([], ["lat", "lon"], "point"),
        (["time"], ["lat", "lon"], "timeSeries"),
        (["depth"], ["lat", "lon", "time"], "profile"),
        (["time", "depth"], ["lat", "lon"], "timeSeriesProfile"),
        (["member"], ["lat", "lon"], None),
        (["lat", "lon"], ["time"], None),
    ],
)
def test_feature_types(carried, placed_by, feature):
    result = xr.Dataset(
        {"f": ([*carried, "p"], np.zeros([2] * (len(carried) + 1)))},
        {name: ("p", [1.0, 2]) for name in placed_by},
        {"Conventions": "CF-1.0", "cdm_data_type": "Grid", "geospatial_lat_max": 90},
    )
    as_point_file(result, "p")
    assert result.attrs.get("featureType") == feature
    assert result.attrs.get("cdm_data_type") != "Grid"
    assert ("geospatial_lat_max" in result.attrs) == ("lat" in carried)
    if feature:
        assert (result.Conventions, result.lat.units) == ("CF-1.8", "degrees_north")
