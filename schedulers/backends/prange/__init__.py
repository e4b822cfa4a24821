"""The backend that runs Numba's `prange`, and the choice of its threading layer.

It may import what `backends` may, and the shared modules there, but no other backend's folder.
"""
