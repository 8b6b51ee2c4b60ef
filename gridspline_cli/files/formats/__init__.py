"""File formats: one format and one direction in each module, or for GRIB a folder.

Start with `detect`, which tells a format by a file's content. A field's reader gives an xarray
Dataset that follows CF and is undecoded and unread; `lazy_array` is the base of such variables.
"""
