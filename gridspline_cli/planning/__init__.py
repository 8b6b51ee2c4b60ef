"""How a request is computed, in bounded memory. No file is opened here.

Start with `interpolation` or `resampling`, the two planners. Each takes a `query`, which says along
what to interpolate, and `places`, which say where. It picks the `variables`, gives each a treatment
(`treatments`), and has `chains` join the `stages` of each into a `plan`. `runner` or `dask_tasks`
then computes that, a piece at a time.
"""
