"""The built-in schedulers, one module or folder each, and the parts that several of them share.

A backend holds no algebra. It may import everything in `schedulers` but `checks`. Other code finds
a backend by name, through the registry.
"""
