"""Why a scheduler takes the time it does: the accounts of its traces, and its overheads.

It may import `measure`, `analysis`, `store` and `suites`.
"""
