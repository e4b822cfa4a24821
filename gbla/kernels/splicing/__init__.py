"""The kernels of the splice: expanding rows, packing them, and merging them into multilines.

It may import `simd` and the modules at the top of `kernels`.
"""
