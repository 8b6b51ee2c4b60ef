"""Schemes, and their polynomials in exact fractions. Only the standard library is used.

Start with `scheme`, which says what (n, q) means, and `basis`, which has the paper's alpha and
beta. `family` gathers the weights that ``gridspline coeffs`` shows, and `printing` and `code`
write them out.
"""
