"""What users write with: `TaskGraph`, and the loading of their classes from modules and files.

It may import `compiled`, `machine` and `tasks`. `loading` imports nothing heavy.
"""
