"""NetCDF files.

Start with `reader` or `writer`. Both open files through `handles`, and leave large deflated
variables to `hdf5`, which does their chunks on several threads.
"""
