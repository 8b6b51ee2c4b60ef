"""From true coordinates to index positions on a structured 2-D grid.

The grid's coordinates are themselves a field, and a point lies where their spline equals it.
``mesh.py`` has the interface, and says how the other files serve it.
"""
