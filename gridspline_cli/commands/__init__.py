"""The command line: one module a command. NumPy and xarray are imported only once one runs.

Start with `main`, the program. `options` declares the options that commands share, and `request`
turns their values into the library's objects. `console` has what goes to stdout and stderr.
"""
