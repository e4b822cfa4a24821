"""Suite files, the shipped suites, and the configurations that they stand for.

Of `experiments` it may import only `configuration` and the modules of `workloads`.
"""
