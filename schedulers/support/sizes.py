"""Sizes in bytes, as people write them."""

import math
import numbers
import re
from typing import Any

_SIZE = re.compile(r"(\d{1,20}\.?\d{0,20}|\.\d{1,20}) *(?:([kmgtp])(i?))?b?", re.I | re.A)


def parse_size(size: Any) -> int:
    """Return the bytes in a number or in a text: 500M and 500MB are 500·10^6, 3GiB is 3·2^30."""
    count = 0
    if isinstance(size, str) and (found := _SIZE.fullmatch(size.strip())):
        power = 1 + "kmgtp".index(found[2].lower()) if found[2] else 0
        count = round(float(found[1]) * (1024 if found[3] else 1000) ** power)
    elif isinstance(size, numbers.Real) and not isinstance(size, bool) and math.isfinite(size):
        count = int(float(size))
    if count < 1:
        raise ValueError(f"memory must be a size such as 3GiB or 500M, not {size!r}")
    return count


def format_size(count: float, rounding: Any = round) -> str:
    """Return bytes in a form that `parse_size` reads. `rounding` may be `math.ceil`."""
    if count >= 2**30:
        return f"{rounding(count / 2**30 * 10) / 10:.1f} GiB"
    if count >= 2**20:
        return f"{rounding(count / 2**20)} MiB"
    return f"{rounding(count / 2**10)} KiB"
