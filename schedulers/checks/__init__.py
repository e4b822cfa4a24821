"""Graphs with no algebra in them, and the conformance check that any scheduler must pass.

It may import everything in `schedulers` but `backends`, which it reaches through the registry.
"""
