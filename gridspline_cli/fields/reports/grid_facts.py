"""For ``gridspline info``: what kind of horizontal grid a field has, and where it lies."""

from typing import Any

from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.geolocation.geolocation import Geolocation, Georeference
from gridspline_cli.fields.geolocation.mesh_locator import MeshLocator
from gridspline_cli.fields.geolocation.stored import StoredPair


def grid_kind(lookup: AxisLookup, grids: list[dict[str, Any]]) -> str:
    """One word for the horizontal grid, given the `grid_facts` of its georeferences."""
    if grids:
        return str(grids[0]["kind"])
    is_flat = any(lookup.dataset.variables[name].ndim == 1 for name in lookup.auxiliary_latlon)
    if (lookup.lists or is_flat) and not _has_true_axes(lookup):
        return "unstructured"
    return (
        "curvilinear" if lookup.auxiliary_latlon and not _has_true_axes(lookup) else "rectilinear"
    )


def grid_facts(geolocation: Geolocation, georeference: Georeference) -> dict[str, Any]:
    """One grid of true places, in JSON's types. A staggered field has several.

    If its places cannot be found, "problem" says why, and "extent" is None.
    """
    lookup = geolocation.grid.names
    if isinstance(georeference, StoredPair):
        stored, mapping = list(georeference.variables), geolocation.mapping_beside(georeference)
    else:
        stored, mapping = [], georeference
    kind = "projected" if mapping else "curvilinear"
    if mapping and "rlon" in (lookup.kinds[dim] for dim in mapping.dims):
        kind = "rotated"
    facts: dict[str, Any] = {
        "kind": kind,
        "axes": [lookup.name_of(dim) for dim in georeference.dims],
        "stored": stored,
        "grid_mapping": mapping and mapping.name,
        "extent": None,
        "periodic": False,
        "fold": False,
        "problem": None,
    }
    try:
        locator = geolocation.locator_of(georeference)
        facts["extent"] = dict(zip(locator.names, map(list, locator.extent), strict=True))
    except DataError as error:
        return facts | {"problem": str(error)}
    facts["periodic"] = any(c.axis.period for c in locator.coordinates.values())
    if isinstance(locator, MeshLocator):
        return facts | {"fold": locator.mesh.has_fold}
    return facts | {"kind": locator.kind, "stored": []}


def _has_true_axes(lookup: AxisLookup) -> bool:
    return {"lat", "lon"} <= set(lookup.kinds.values())
