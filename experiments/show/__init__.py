"""Tables as text, and plots, for any workload. The folder `report` puts them together.

It may import `analysis`, `explain` and `store`.
"""
