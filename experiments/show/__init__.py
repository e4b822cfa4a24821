"""Tables as text, plots, and the report.

It may import every folder of `experiments` but `cli`.
"""
