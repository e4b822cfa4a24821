"""What `gbla-bench machine` finds out: the hardware, its speeds, and what would spoil a run.

Of `experiments` it may import only `configuration`.
"""
