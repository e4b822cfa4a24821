"""The mode that a peer really runs, which is not always the one that it is given.

Neither program stops or says much when it substitutes a mode, so we ask for the substitute itself.
"""

_GBLA_DEFAULT, _GBLA_REDUCING, _GBLA_LAST = 1, 2, 7
_MSOLVE_EXACT, _MSOLVE_MODES = 2, (1, 2, 42, 44)
_MSOLVE_LEAST_PRIME = 2**15  # for its probabilistic modes, which are those above 2


def gbla_flags(mode: int, reduced: bool) -> str:
    """Return the flags of what the C GBLA runs for `-s mode`. Only `-s 2` can reduce fully."""
    if reduced:
        return f"-s {_GBLA_REDUCING} -r"
    return f"-s {mode if 0 <= mode <= _GBLA_LAST else _GBLA_DEFAULT}"


def msolve_flags(mode: int, prime: int) -> str:
    """Return the flags of what msolve runs for `-l mode` on a system modulo this prime."""
    runs = mode in _MSOLVE_MODES and (mode <= _MSOLVE_EXACT or prime >= _MSOLVE_LEAST_PRIME)
    return f"-l {mode if runs else _MSOLVE_EXACT}"
