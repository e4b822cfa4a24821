"""The `distributed` backend: a graph's arrays spread over the workers of a Dask cluster.

`dask_cluster` is the scheduler, and explains the design. On the client, `coordinator` runs a graph
with the help of `directory`, `work`, `assignment`, `plan`, `recovery` and `client`. On a worker,
`worker` answers its calls and `program` runs its share of the graph. `payload` serves both ends.

It may import what `backends` may, and the shared modules there, but no other backend's folder.
"""
