"""The binary formats of the C GBLA (Formats 1 and 2), of mathicgb, and of NumPy and SciPy.

It may import what `formats` may, but not `text`.
"""
