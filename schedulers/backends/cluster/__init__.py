"""The `distributed` backend: Dask's scheduler runs our work on a cluster.

`dask_cluster` is the scheduler. On the client, `connect` reaches a cluster, `members` lists its
workers, `session` submits tasks and `values` makes them from a graph. `remote` runs on workers.
It may import what `backends` may, and the shared modules there, but no other backend's folder.
"""
