"""GRIB 1 and 2, through cfgrib and ecCodes.

A GRIB file is a heap of messages, each with one 2-D field. `messages` lists and decodes them,
`grids` gives their coordinates, `variables` groups and names them, and `axes` finds their times,
members and levels. Start with `reader`, which makes one dataset of all these.
"""
