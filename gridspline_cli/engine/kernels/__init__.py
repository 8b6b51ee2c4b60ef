"""Compiled twins of the engine's sums, for large jobs. Reach them only through `handover`.

Start with `routines`, which explains the two kinds of compiled code (Numba's *kernels* and LLVM's
*routines*) and how they are called. `jit` compiles kernels, and `vectors` is the vocabulary in
which routines are written. Each job then starts at the file that bears its NumPy twin's name:

- `points`, with `point_routines`;
- `grids`;
- `columns`, with `column_routines` and `column_cells`;
- `mesh`.
"""
