"""Matrices by name: what a name means, generating its matrix, and the cache that keeps it.

It may import `groebner`, `paper`, `formats`, `reduction`, `matrix` and `support`.
"""
