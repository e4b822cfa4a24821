"""The comments by which a text matrix states its field.

% modulus 65521          ours
% Field: GF(7)           the extended Matrix Market format of coding theory, and its like
"""

import re

_NUMBER = r"[0-9]{1,400}"
_MODULUS = re.compile(r"[#%]+\s*modulus[\s:=]*([-+]?[0-9][^#%]*)", re.IGNORECASE)
_PRIME = re.compile(
    rf"[#%]+\s*(?:(?:field\s+)?characteristic|prime|mod|modulo)[\s:=]+({_NUMBER})\s*$", re.I
)
_ORDER = rf"({_NUMBER})(?:\s*(?:\^|\*\*|,)\s*[({{]?\s*([0-9]{{1,4}})\s*[)}}]?)?"
_NAMED = rf"(?:GF|FF?|Finite ?Field|Galois ?Field|ZZ?\s*/|ZZ?|Zmod)[\s_({{<]*{_ORDER}"
_FIELD = re.compile(
    rf"[#%]+\s*(?:(?:(?:base|finite)\s*)?(?:field|ring|domain)[\s:=]*(?:{_NAMED}|{_ORDER}\s*$)"
    rf"|(?:over\s+)?GF\s*\(\s*{_ORDER}\s*\)\s*$)",
    re.IGNORECASE,
)
_POWERS = re.compile(r"\bformat\s*:\s*powerint", re.IGNORECASE)


def states_field(comment: str) -> bool:
    return any(pattern.match(comment) for pattern in (_MODULUS, _PRIME, _FIELD))


def stated_modulus(comment: str) -> int | None:
    """Return the modulus that a comment states, or raise ValueError for a field of another kind."""
    if found := _MODULUS.match(comment) or _PRIME.match(comment):
        if not re.fullmatch(rf"[-+]?{_NUMBER}", word := found[1].strip()):
            raise ValueError(f"the modulus {word[:40]!r} is not an integer")
        return None if found.re is _PRIME and not int(word) else int(word)
    if not (found := _FIELD.match(comment)):
        return None
    base, *power = (int(group) for group in found.groups() if group)
    if power not in ([], [1]) or _is_power(base):
        order = "^".join(map(str, [base, *power]))[:40]
        raise ValueError(
            f"the comment states {order} elements, as of the extension field GF({order}). "
            "Only prime fields are supported"
        )
    if _POWERS.search(comment):
        raise ValueError(
            "the comment says that the values are exponents of a primitive element (PowerInt). "
            "Only the elements themselves are read"
        )
    return base


def _is_power(number: int) -> bool:
    powers = range(2, number.bit_length() + 1) if number < 2**100 else ()
    return any(round(number ** (1 / power)) ** power == number for power in powers)
