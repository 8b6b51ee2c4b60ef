"""True places on rotated, projected and curvilinear grids.

Start with `geolocation.py`, which finds what a dataset offers and gives each variable its `Locator`
(`locator.py`). One kind inverts stored 2-D coordinates (`stored.py`). The other applies a map
projection, which `grid_mapping.py` finds and `projection.py` interprets. `vectors.py` turns
components to east and north.
"""
