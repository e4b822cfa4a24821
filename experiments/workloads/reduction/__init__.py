"""The reduction of a Gröbner matrix as a workload, with its inputs and its keys in suites.

It may import `gbla`, `configuration` and the modules of `workloads`.
"""
