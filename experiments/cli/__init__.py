"""The `gbla-bench` command: parsing arguments and printing.

It may import all of `experiments`, but nothing heavy before a command runs.
"""
