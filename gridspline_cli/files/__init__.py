"""Reading fields and tables from files, and writing results to them.

`inputs/` opens what a command names, `tables/` reads points, and `outputs/` streams results.
All three use `formats/`, which has the reader or writer of each file format.
"""
