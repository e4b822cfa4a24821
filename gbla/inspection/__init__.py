"""Looking at a matrix or a result: its sizes, its picture, and the independent check of an echelon
form.

It may import `reduction`, for the choice of pivots, `matrix` and `support`, but no kernel.
"""
