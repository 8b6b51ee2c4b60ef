"""File formats: a module for each reader or writer, and a folder each for NetCDF and GRIB.

Start with `detect`, which tells a format by a file's content. A field's reader gives an xarray
Dataset that follows CF and is undecoded and unread. The readers share `lazy_array` (the base of
unread variables), `groups`, `archives` and `text_encoding`.
"""
