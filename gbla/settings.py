"""The choices that make up a reduction, and the paper's presets of them.

A setting is declared once, as a field of `Settings`. That makes it a keyword of `gbla.echelon`, a
flag of the commands, a key of suite files, a column of runs.csv and an entry of a result's details.
This module is quick to import, for the commands' help.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

from gbla.choices import BLOCK_SIZE, ELIMINATIONS, FIELDS, LINES, ORDERS, VARIANTS
from schedulers.support.sizes import parse_size

PATHS = ("auto", "packed", "narrow", "sparse")
_FIELD_BITS = dict(zip(FIELDS, (16, 23, 32), strict=True))
_ELIMINATION_OF = {
    None: "blocked",
    "fl": "sequential",
    "v0.1": "waiting-list",
    "v0.2": "waiting-list",
}


class Setting(NamedTuple):
    """The declaration of one setting."""

    kind: type  # bool, int or str
    default: Any  # None means that the setting may be left unset
    help: str
    choices: tuple[Any, ...] | None = None
    least: int = 1  # the smallest value of an int
    automatic: bool = False  # by default each run chooses it; runs.csv has that as `used_NAME`

    def checked(self, name: str, value: Any) -> Any:
        """Return the value as a plain Python one, or raise ValueError."""
        if value is None and self.default is None:
            return None
        if self.choices is not None and value not in self.choices:
            listed = ", ".join(map(str, self.choices))
            raise ValueError(f"unknown {name} {value!r}; choose from {listed}")
        if self.kind is int:
            whole = hasattr(value, "__index__") and not isinstance(value, bool)
            if not whole or operator.index(value) < self.least:
                raise ValueError(
                    f"{name} must be a whole number of at least {self.least}, not {value!r}"
                )
        return self.kind(value)


def _setting(kind: type, default: Any, help: str, **more: Any) -> Any:
    declaration = Setting(kind, default, help, **more)
    return dataclasses.field(default=default, metadata={"declaration": declaration})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `gbla.echelon` that concern the algorithm. A bad combination is refused.

    Add fields, but never reorder them: stored results identify a run by its settings in this order.
    """

    variant: str | None = _setting(
        str,
        None,
        "one of the paper's implementations (default: the fastest choices); "
        "fl is a stand-in for the Faugère-Lachartre program, which is not public",
        choices=VARIANTS,
    )
    order: str = _setting(
        str,
        "auto",
        "the order of the reduction (default: the one of less estimated work)",
        choices=ORDERS,
        automatic=True,
    )
    elimination: str | None = _setting(
        str,
        None,
        "how D is eliminated (default: as the variant does, or else blocked)",
        choices=ELIMINATIONS,
        automatic=True,
    )
    lines: int | None = _setting(
        int, None, "rows in a multiline of v0.1 (default: 2)", choices=LINES, automatic=True
    )
    field: str | None = _setting(
        str,
        None,
        "how values are stored (default: the narrowest that holds the prime)",
        choices=FIELDS,
        automatic=True,
    )
    block_size: int = _setting(
        int, BLOCK_SIZE, f"a power of two from 16 up (default: {BLOCK_SIZE})", least=16
    )
    task_size: int | None = _setting(
        int, None, "blocks of output in a task (default: by the number of workers)", automatic=True
    )
    cut_for: int | None = _setting(
        int,
        None,
        "cut the task graphs as for this many workers (default: the number of threads)",
        automatic=True,
    )
    reduced: bool = _setting(bool, False, "give the reduced row echelon form")
    probabilistic: bool = _setting(
        bool,
        False,
        "reduce random combinations of the lower rows; wrong with probability under 2^-40",
    )
    seed: int = _setting(int, 0, "the seed of random choices (default: 0)", least=0)
    memory: str | int | None = _setting(
        str,
        None,
        "a bound on the memory of the whole process, such as 3GiB or 500M "
        "(default: what the machine and its cgroup leave)",
    )
    path: str = _setting(
        str,
        "auto",
        "pack the pivot rows, or apply them as they stand to a narrow strip or to one sparse row "
        "(default: the path of least estimated work)",
        choices=PATHS,
        automatic=True,
    )

    def __post_init__(self) -> None:
        if self.memory is not None:
            parse_size(self.memory)
        for name, setting in SETTINGS.items():
            value = setting.checked(name.replace("_", " "), getattr(self, name))
            object.__setattr__(self, name, value)
        if self.block_size & (self.block_size - 1):
            raise ValueError(f"block size {self.block_size} is not a power of two")
        if self.lines is not None and not self.multiline:
            raise ValueError("lines applies to the multiline layout alone: choose variant v0.1")
        if self.variant == "fl" and self.order == "new":
            raise ValueError("variant fl has only the standard order; v0.1 and v0.2 have the new")
        if self.probabilistic and self.variant is not None:
            raise ValueError(f"variant {self.variant} is exact, and cannot be probabilistic")
        if self.probabilistic and self.order == "standard":
            raise ValueError("a probabilistic reduction combines rows, so it needs the new order")
        if self.path not in ("auto", "packed"):
            if self.variant is not None:
                raise ValueError(f"variant {self.variant} has only the packed path")
            if self.order == "standard":
                raise ValueError(f"the {self.path} path reduces rows, so it needs the new order")

    @property
    def multiline(self) -> bool:
        return self.variant == "v0.1"

    @property
    def chosen_lines(self) -> int:
        """The rows in a multiline, which is 1 outside the multiline layout."""
        return (self.lines or 2) if self.multiline else 1

    @property
    def chosen_elimination(self) -> str:
        return self.elimination or _ELIMINATION_OF[self.variant]

    @property
    def forced_order(self) -> str | None:
        """The order, unless it is left to the matrix."""
        if self.variant == "fl":
            return "standard"
        if self.probabilistic:
            return "new"
        return None if self.order == "auto" else self.order

    @property
    def packs(self) -> bool:
        """Whether the packed path is asked for, by name or by a setting that only it obeys."""
        if self.path != "auto":
            return self.path == "packed"
        chosen = (self.variant, self.elimination, self.field, self.task_size)
        return any(chosen) or self.order != "auto" or self.block_size != BLOCK_SIZE

    def field_for(self, prime: int) -> str:
        """Return the narrowest field that holds the prime, or the one asked for if it does."""
        fitting = [name for name, bits in _FIELD_BITS.items() if prime < 2**bits]
        if self.field is not None and self.field not in fitting:
            raise ValueError(
                f"field {self.field} holds primes below 2^{_FIELD_BITS[self.field]}, not {prime}; "
                f"choose {' or '.join(fitting)}"
            )
        return self.field or fitting[0]


SETTINGS: dict[str, Setting] = {
    field.name: field.metadata["declaration"] for field in dataclasses.fields(Settings)
}
