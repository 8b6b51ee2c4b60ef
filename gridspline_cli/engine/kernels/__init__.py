"""Compiled twins of the engine's sums, for large jobs. Reach them only through `handover.load`.

There are two kinds of compiled code.

A *kernel* is an ordinary Numba function (`cache.kernel`), such as `points.sum_points`. It takes
seconds to compile, so it is compiled once, for all ranks, schemes and types.

A *routine* is an inner loop that is only fast if widths and types are constants. A *generator*
writes it as LLVM instructions, in the vocabulary of `vectors`, for one *variant* of the constants;
that takes a fraction of a second, and needs no Numba. `routines.routine(generator, *constants)`
gives its address.

Every routine is called alike: it takes the address of an *argument block* of int64 words, and
returns an int64. A word is a count, a distance in bytes, or the address of an array's first
element; floats travel in arrays. The generator reads the words in order from an iterator, and its
docstring names them. A kernel passes them by `intrinsics.call`, and Python by `routines.run`.
Nothing is checked: the caller answers for types, sizes and contiguity, and keeps the arrays alive.

At points, start with `launch`, which packs the arrays for `points`; that calls `locate`, and the
routines of `formula` and `corners`. On grids, `line_launch` calls the routine of `lines`. The
modules `mesh*` and `column*` serve the folders of those names.
"""
