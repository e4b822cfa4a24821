"""Simulating a suite: the profile of this machine, the simulated rows, and the simulator's checks.

The simulator itself is `schedulers.simulation`. This folder may import `measure`, `machine`,
`store`, `suites`, `workloads` and `analysis`.
"""
