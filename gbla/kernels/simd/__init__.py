"""Each field's vector arithmetic, the inner loops, and the choice of an instruction set.

It may import `kernels.primitives`, and none of the phases.
"""
