"""The kernels of the splice: transposing, packing, and merging rows into multilines.

It may import `simd` and the modules at the top of `kernels`.
"""
