"""Splines along columns whose nodes differ from one column to the next."""
