"""Timing other programs beside ours.

It may import `measure`, `analysis`, `store` and `suites`.
"""
