"""What a dataset means: its variables, axes, true places and levels.

Start with `Grid` in `axes/grid.py`, which holds a dataset and what has been read of it. `cf/` reads
attributes and names, `geolocation/` places curved grids on the Earth, `vertical/` gives pressure or
height on model levels, and `text.py` parses what people type. Nothing here opens a file or plans a
computation.
"""
