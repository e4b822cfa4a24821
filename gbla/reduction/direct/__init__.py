"""The direct path, for few lower rows or very sparse ones: pivot rows are applied as they stand.

It may import `splicing`, the modules beside it, and the kernels.
"""
