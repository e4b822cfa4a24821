"""The figures published by Brice Boyer, Christian Eder, Jean-Charles Faugère, Sylvian Lachartre
and Fayssal Martani in "GBLA – Gröbner Basis Linear Algebra Package", with misprints noted.

It imports nothing else of the project.
"""
