"""The kernels that reduce by the known pivots, on strips or on multilines.

It may import `splicing`, whose packed layout it reads, `simd` and the modules at the top of
`kernels`.
"""
