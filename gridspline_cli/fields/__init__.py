"""Fields as xarray holds them: what their coordinates mean, and plans that evaluate them.

Start with `api`, the two public functions. They build a `Grid` (`axes/`), hand it to a planner
(`interpolation/` or `resampling/`), and run the plan (`execution/`). Nothing here opens a file.
"""
