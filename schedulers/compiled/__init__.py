"""Compiling with Numba: the decorators, the disk cache, atomics, C calls and a task's C entry
point.

It imports nothing else of the project.
"""
