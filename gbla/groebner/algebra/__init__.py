"""Monomials, their divisibility, and polynomials over a prime field.

It may import `matrix` and `support`.
"""
