"""The direct path: reducing rows by pivot rows as they stand, with nothing packed.

It may import `kernels.primitives`, `kernels.reading` and `kernels.simd`.
"""
