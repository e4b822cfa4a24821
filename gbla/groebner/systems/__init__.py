"""Polynomial systems: the benchmark families, and reading and writing msolve's files.

It may import `algorithms`, `algebra` and `support`.
"""
