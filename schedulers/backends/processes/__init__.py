"""The `multiprocessing` backend: a pool of worker processes and the memory that they share.

It may import what `backends` may, and the shared modules there, but no other backend's folder.
"""
