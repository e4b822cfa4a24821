"""What users write with: `TaskGraph`, BLAS, and the loading of their classes from files.

The modules here may import `compiled`, and `loading` imports nothing of ours.
"""
