"""Running a policy on a machine that is only described: its profile, its memory and an event loop.

`profile` reads the description, and `replay` is the entry: it turns a trace into the trace that
the machine would give. `events` and `memory` are the compiled model. `fitting` finds the costs
of a runtime from measured times.

It may import `registry`, `policies`, `tasks`, `machine`, `compiled` and `support`.
"""
