"""The machine and its operating system: topology, NUMA calls, pages, BLAS threads and child
processes.

It may import `compiled` and `environment`.
"""
