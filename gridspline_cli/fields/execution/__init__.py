"""Computing a result piece by piece, in bounded memory.

Start with `plan`: a `Plan` lists pieces, each of which reads some `blocks` and computes one region
of the result. `tiling` chooses the blocks' shapes. `local` runs the pieces here, and `dask_tasks`
on Dask.
"""
