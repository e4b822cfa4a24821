"""Taking samples of any workload, in processes of their own.

It may import `analysis`, `store`, `suites` and the modules of `workloads`, and nothing of `gbla`.
"""
