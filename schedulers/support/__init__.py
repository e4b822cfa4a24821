"""General helpers for all three packages: streams, text, safe writing, progress and memory limits.

It may import `machine`.
"""
