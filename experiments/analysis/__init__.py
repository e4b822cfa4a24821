"""What the samples say: statistics, rankings and tables, for any workload. Nothing here measures.

It may import `store` and `configuration`.
"""
