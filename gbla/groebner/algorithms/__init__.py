"""F4 and F5: pairs, signatures, symbolic preprocessing, and the calls to our reduction.

It may import `algebra`, `gbla.api`, `reduction`, `matrix` and `support`.
"""
