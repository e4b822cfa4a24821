"""Taking samples, in processes of their own.

It may import `analysis`, `store` and `suites`.
"""
