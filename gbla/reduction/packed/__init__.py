"""The second phase: the graphs that turn D into D − C·A⁻¹·B.

It may import what `reduction` may, and `splicing`.
"""
