"""The steps from a variable's nodes to its results, joined into jobs.

Start with `stage`, the interface of a step. Most requests have one: sums at points or on a grid,
which the planners supply through a `sampler`. `chain_rule`, `columns` and `vectors` are steps that
take the results of others, and `jobs` chains the ones that a variable needs.
"""
