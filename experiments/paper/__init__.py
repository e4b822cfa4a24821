"""The paper's tables and claims, and the other tables and plots that concern only matrices.

It may import `gbla`, `analysis`, `store`, `workloads.reduction`, and the style of `show`.
"""
