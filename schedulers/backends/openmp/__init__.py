"""The backends that run on an OpenMP runtime, and the choice of Numba's threading layer.

It may import what `backends` may, and the shared modules there, but no other backend's folder.
"""
