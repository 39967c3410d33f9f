"""Polynomials, exact and numeric, and enclosures of other functions."""
