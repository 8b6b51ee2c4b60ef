"""GRIB 1 and 2, through cfgrib and ecCodes.

A GRIB file is a heap of messages, each with one 2-D field. `messages` lists and decodes them,
and `grids` gives their coordinates. Start with `reader`, which stacks them into one dataset.
"""
