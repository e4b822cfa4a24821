"""Small services for matrices and systems: primes, and temporary files.

It imports nothing else of `gbla`.
"""
