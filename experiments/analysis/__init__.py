"""What the samples say: statistics, tables and the claims of the paper. Nothing here measures.

It may import `store` and `suites`.
"""
