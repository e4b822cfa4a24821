"""The entry points of both commands, and the check that Python will find our own packages.

`schedulers` and `experiments` are likely names for a user's own files, which Python prefers to an
installed package. So this module imports neither of them until it has looked.
"""

import importlib.util
import pkgutil
import sys
from collections.abc import Sequence
from pathlib import Path


def hidden(package: str) -> str | None:
    """Return what is wrong if importing this package of ours would give something else."""
    try:
        spec = importlib.util.find_spec(package)
    except ValueError:  # a module without a specification has been put in its place
        return None
    if spec is None:
        return None
    found = Path(next(iter(spec.submodule_search_locations or ()), spec.origin or ""))
    if (found / "py.typed").exists() and (found / "__init__.pyi").exists():
        return None
    return f"{found} hides gbla's own package {package!r}; give it another name"


def _launch(program: str, packages: Sequence[str], argv: Sequence[str] | None) -> int:
    for fault in filter(None, map(hidden, packages)):
        print(f"{program}: error: {fault}", file=sys.stderr)
        return 2
    return int(pkgutil.resolve_name(f"{packages[-1]}.cli.main:main")(argv))


def main(argv: Sequence[str] | None = None) -> int:
    """Run `gbla`, and return its exit code."""
    return _launch("gbla", ("schedulers", "gbla"), argv)


def bench(argv: Sequence[str] | None = None) -> int:
    """Run `gbla-bench`, and return its exit code."""
    return _launch("gbla-bench", ("schedulers", "experiments"), argv)
