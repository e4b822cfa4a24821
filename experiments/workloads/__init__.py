"""What is run and timed: the interface of a workload, its lookup by name, and those that we ship.

Of `experiments` it may import only `configuration`. Only `reduction` may import `gbla`.
"""
