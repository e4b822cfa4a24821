"""Reading and writing matrix files, one module for each format.

It may import `matrix` and `support`.
"""
