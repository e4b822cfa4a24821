"""Gröbner basis computations (F4 and F5), whose steps are the matrices that gbla generates.

Imports run `systems` → `algorithms` → `algebra`. They may also reach `gbla.api`, `reduction`,
`matrix` and `support`.
"""
