"""The `gbla` command: parsing arguments and printing. The work is done elsewhere.

It may import all of `gbla`, but nothing heavy before a command runs, so that `--help` is quick.
"""
