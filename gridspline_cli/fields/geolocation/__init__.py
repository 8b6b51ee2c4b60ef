"""True places on rotated, projected and curvilinear grids.

Start with `geolocation.py`, which finds what a dataset offers and gives each variable its `Locator`
(`locator.py`). One kind inverts stored 2-D coordinates (`stored.py`). The other applies a map
projection (`projection.py`), which `grid_mapping.py` finds, and `crs.py` and `cf_parameters.py`
read. `vectors.py` turns components to east and north.

Places may be in another system, from `given_system.py` or another grid. `own_datum.py` finds a
field's datum, and `datums.py` shifts between two.
"""
