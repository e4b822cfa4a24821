"""A reduction on a cluster, in coarse tasks: `steps` runs on the client, and `tasks` on workers.

It may import all of `reduction`, which reaches it only through `Context.elsewhere`.
"""
