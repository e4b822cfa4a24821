"""Monomials, polynomials over a prime field, matrices of their multiples, and Hilbert series.

It may import `matrix` and `support`.
"""
