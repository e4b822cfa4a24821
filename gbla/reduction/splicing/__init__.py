"""The first phase: choosing the known pivots, and packing the four parts A, B, C and D.

It may import what `reduction` may, and no later phase.
"""
