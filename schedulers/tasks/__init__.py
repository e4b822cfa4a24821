"""What a backend is given and what it leaves: task graphs, their analysis, jobs, traces and Ctrl-C.

It may import `compiled` and `machine`.
"""
