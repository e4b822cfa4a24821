"""Small services with no algebra in them: streams, text, safe writing, memory limits and primes.

It imports nothing else of `gbla`.
"""
