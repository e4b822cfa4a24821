"""The kernels that lay out the dense D and bring it to echelon form.

It may import `simd` and the modules at the top of `kernels`.
"""
