"""`TaskGraph`: views of arrays, the dependencies that follow from them, and the generated kernel.

It may import all of `schedulers` but the backends and the simulator. Start at `task_graph`.
"""
