"""GRIB 1 and 2, through cfgrib and ecCodes.

A GRIB file is a heap of messages, each with one 2-D field. `framing` finds them in the file, and
`messages` reads each one's `header`, with `grids`, `times`, `parameters` and `packing` for those
parts. `naming` groups them into variables, and `axes` finds how those differ. Start with `reader`,
which stacks them into one dataset.
"""
