"""The one place where the inner loops are fitted to the processor.

The loops are portable LLVM vector code, so every entry below gives right results on every
processor. An entry only chooses the shape of code that LLVM turns into the best instructions there.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numba import types

from gbla.kernels.simd.arithmetic import (
    Arithmetic,
    Bytes,
    Float32,
    FusedUint16,
    SmallUint16,
    Uint16,
    Uint32,
)


class InstructionSet(NamedTuple):
    name: str
    architecture: str  # how the target's LLVM triple begins
    features: tuple[str, ...]  # LLVM's names for what the target must have
    register_bytes: int
    # The registers that one source pair is loaded into at a time. Each needs up to four more for
    # its sums. Together they must hold a strip of every field, or a whole fraction of one.
    registers: int
    # By the type of a strip's elements. Of several, a prime gets the first that serves it.
    arithmetic: Mapping[Any, tuple[type[Arithmetic], ...]]

    @property
    def compresses(self) -> bool:
        """Whether one instruction moves the chosen lanes of a vector to its front."""
        return "avx512bw" in self.features


_PLAIN: dict[Any, tuple[type[Arithmetic], ...]] = {
    types.int8: (Bytes,),
    types.int16: (SmallUint16, Uint16),
    types.float32: (Float32,),
    types.int32: (Uint32,),
}
_VNNI = _PLAIN | {types.int16: (SmallUint16, FusedUint16)}

# The best come first, and the last fits every target.
INSTRUCTION_SETS = (
    InstructionSet("avx512-vnni", "x86", ("avx512bw", "avx512vnni"), 64, 4, _VNNI),
    InstructionSet("avx512", "x86", ("avx512bw",), 64, 4, _PLAIN),
    InstructionSet("avx-vnni", "x86", ("avx2", "avxvnni"), 32, 2, _VNNI),
    InstructionSet("avx2", "x86", ("avx2",), 32, 2, _PLAIN),
    InstructionSet("sse2", "x86", (), 16, 2, _PLAIN),
    InstructionSet("generic", "", (), 16, 4, _PLAIN),  # such as NEON, which has 32 registers
)


def target_of(context: Any) -> InstructionSet:
    """Return the instruction set for which Numba's target context is compiling."""
    triple, _, features = context.codegen().magic_tuple()
    return instruction_set_for(triple, features)


def instruction_set_for(triple: str, features: str) -> InstructionSet:
    """Return the best for a target, whose features are listed as LLVM does: "+avx2,-avx512f"."""
    present = {word[1:] for word in features.split(",") if word.startswith("+")}
    return next(
        candidate
        for candidate in INSTRUCTION_SETS
        if triple.startswith(candidate.architecture) and present.issuperset(candidate.features)
    )
