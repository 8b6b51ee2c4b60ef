"""Tables of points, in any format.

Start with `table`, the interface that each format's reader gives: `csv` with `csv_dialect`,
`workbook`, `geojson` with `json_stream`, `parquet`, and `typed` for NPY and NetCDF. `match_columns`
chooses the reader and finds the columns that hold coordinates. `points` reads those as numbers, a
batch at a time.
"""
