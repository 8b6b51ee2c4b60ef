"""Schemes and their exact polynomials. Standard library only."""
