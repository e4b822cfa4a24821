"""The text formats, and the compiled scanner and printer that they share.

It may import what `formats` may, but not `binary`.
"""
