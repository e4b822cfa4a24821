"""The list of all tables and plots, the public functions that give one, and the page of them all.

It may import every folder of `experiments` but `cli`.
"""
