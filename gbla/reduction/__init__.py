"""Which tasks reduce a matrix, and in which order. `pipeline` names the phases, and each phase has
a folder.

It may import `kernels`, `matrix`, `support`, the settings and `schedulers`.
"""
