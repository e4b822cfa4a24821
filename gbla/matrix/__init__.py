"""The sparse `Matrix`: building one from entries or arrays, and the sources of its rows.

It may import `support`, and the kernel that reads rows, `kernels.reading`.
"""
