"""True places on rotated, projected and curvilinear grids.

Start at ``geolocation.py``, which finds what a dataset offers and gives each variable its
`Locator` (``locator.py``). One kind inverts stored 2-D coordinates (``stored.py``,
``mesh_locator.py``), and the other applies a map projection (``grid_mapping.py``, ``crs.py``,
``projection.py``, ``projection_locator.py``). ``vectors.py`` turns components to east and north,
and ``target_grid.py`` describes such a grid as the target of a resampling.
"""
