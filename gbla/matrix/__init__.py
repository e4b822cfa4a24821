"""The sparse `Matrix`, and building one from entries or from arrays.

It may import `support`.
"""
