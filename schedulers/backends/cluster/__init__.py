"""The `distributed` backend: a graph's data flow on a Dask cluster, and the client's and workers'
ends of it.

It may import what `backends` may, and the shared modules there, but no other backend's folder.
"""
