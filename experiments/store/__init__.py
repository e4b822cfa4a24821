"""A results directory: raw samples, and the record of the machine.

It may import `machine`, `suites` and `configuration`.
"""
