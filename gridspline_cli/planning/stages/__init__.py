"""The steps from a variable's nodes to its results.

Start with `stage`, the interface of a step. Most requests have only one: the sums `at_points` or
`on_grid`. `chain_rule`, `fill`, `columns` and `vectors` take the results of other steps.
"""
