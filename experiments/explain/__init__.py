"""Why a scheduler takes the time it does: traces, overheads and the simulator.

It may import `measure`, `analysis`, `store` and `suites`.
"""
