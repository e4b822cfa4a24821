"""The third phase: the graphs that bring the reduced D to echelon form.

It may import what `reduction` may, `splicing` and `packed`.
"""
