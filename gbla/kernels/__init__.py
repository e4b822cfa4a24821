"""Numba kernels, in a folder for each phase. They take arrays, and know no scheduler.

Of the rest of the project they may import only `gbla.choices` and `schedulers.compiled`.
"""
