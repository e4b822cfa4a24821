"""The backends that hand their tasks to a C runtime: OpenMP's tasks and StarPU.

They may import only the public names of `schedulers`, as a user's own backend would.
"""
