"""The command line: one module a command. NumPy and xarray are imported only once one runs."""
